"""Records the importable ulfdmri as a release. README.md says how to run it.

Its private imports are those of the last release that was recorded. They only make files small.
"""

import json
import os
import shutil
import tarfile
import tomllib
from dataclasses import replace
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from unittest.mock import patch

import numpy as np
from PIL import Image

import ulfdmri
from promises import readings, surface
from promises.readings import SCAN, UNCORRECTED, app, raw_dataset, tool
from ulfdmri.algorithms.bias import population
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.nifti import read_image, write_image
from ulfdmri.algorithms.fod.shd import configurations as shd
from ulfdmri.algorithms.harmonise.rish import RishModel
from ulfdmri.algorithms.learning.checkpoints import Checkpoint
from ulfdmri.algorithms.preprocess.template.atlas import load_atlas
from ulfdmri.algorithms.preprocess.template.transform import TemplateTransform
from ulfdmri.algorithms.superres.diffsr import configurations as diffsr
from ulfdmri.algorithms.superres.pccnn import configurations as pccnn
from ulfdmri.algorithms.tracts.files import read_tractogram, write_tractogram

BUNDLES = """\
format_version = 1

[[bundle]]
name = "Projection"
hemisphere = "both"
through = [{ centre = [23, -17, 10], radius = 12 }]

[[bundle]]
name = "Commissure"
through = [{ x = [-6, 6], y = [-30, 10], z = [15, 35] }]
"""
_STAGE = pccnn.Stage(1, 2, 2, (4, 4), 1)
TINY_NETWORKS = {
    "diffsr": (diffsr, diffsr.Architecture((8, 8), graph_features=2, patch=6)),
    "shd": (shd, shd.Architecture((2, 4), nside=4, patch=4)),
    "pccnn": (
        pccnn,
        pccnn.Architecture(_STAGE, _STAGE, _STAGE, head=16, patch=4, target_neighbours=1),
    ),
}


def simulate_head(stored, work):
    """A coarse head in whole numbers, with an empty background, and a patch of it."""
    effects = "--snr 60 --motion 0 --direction-gain 0 --common-gain 0"
    tool("simulate", work / "simulated", flags=f"--voxel-size 8 --directions 7 {effects}")
    scan = ulfdmri.read_scan(work / "simulated/sub-01/dwi/sub-01_dwi.nii.gz")
    data = np.round(250 * scan.data / scan.data.max()) * ulfdmri.brain_mask(scan)[..., None]
    head = ulfdmri.Scan(data, scan.affine, scan.gradients)
    raw_dataset(work / "bids", head, "sub-01_ses-a")
    middle = data[tuple(slice(size // 2 - 3, size // 2 + 3) for size in data.shape[:3])]
    ulfdmri.write_scan(head.with_data(middle), stored / "patch.nii.gz")
    write_image(stored / "patch_mask.nii.gz", middle[..., 0] > 0, scan.affine)
    (stored / "bundles.toml").write_text(BUNDLES)


def _participant(stored, work, out, *words, flags=""):
    options = "--bundles", stored / "bundles.toml", "--streamlines", 3, *words
    app(work / "bids", work / out, "participant", *options, flags=f"{UNCORRECTED} {flags}")


def _head(work):
    return ulfdmri.read_scan(work / "bids/sub-01/ses-a/dwi/sub-01_ses-a_dwi.nii.gz")


def run_for_names(stored, work):
    """Between them, these runs write every kind of file."""
    _participant(stored, work, "names/plain", flags="--fod-model csd")
    few = "--fod-model rumba-tv --iterations 2 --stop-after fod"
    _participant(stored, work, "names/tissues", flags=few)
    dense = "--fod-model csd --angular-upsampling sh"
    _participant(stored, work, "names/dense", flags=f"{dense} --stop-after superres")

    head, label = _head(work), "MNI152NLin2009cAsym"
    (template := work / "templates" / f"tpl-{label}").mkdir(parents=True)
    for name in ("T1w", "desc-brain_mask"):
        path = template / f"tpl-{label}_res-02_{name}.nii.gz"
        write_image(path, head.data[..., 0] > 0, head.affine)
    both = shutil.copytree(work / "bids", work / "two/bids")
    raw_dataset(both, head.select(np.argsort(head.gradients.bvals)[:6]), "sub-02")
    flags = (
        "--fod-model auto --bias-correction n4 --super-resolution cubic --output-resolution 5 "
        f"--output-spaces {label} {label}:res-2"
    )
    with patch.dict(os.environ, TEMPLATEFLOW_HOME=str(work / "templates")):
        reference = "--reference", work / "names/plain"
        _participant(stored, work / "two", "../names/fine", *reference, flags=flags)


def store_derivatives(stored, work):
    """The plain run's folder, less what nothing reads, with its large files thinned."""
    out = stored / "derivatives"
    unread = "*.html", ".work", ".lock", "*model-tensor*", "*param-peaks*", "*tractprofiles*"
    shutil.copytree(work / "names/plain", out, ignore=shutil.ignore_patterns(*unread))
    for path in (work / "names/fine").glob(f"{SCAN}_desc-reference_stats.*"):
        shutil.copy(path, (out / SCAN).parent)

    fod, grid = read_image(path := out / f"{SCAN}_model-csd_param-wm_dwimap.nii.gz")
    write_image(path, _rounded(fod[..., :6], 64), grid.affine)
    for path in out.rglob("*.trx"):
        write_tractogram(path, read_tractogram(path)[:3], grid)
    for path in out.rglob("*.webp"):
        Image.open(path).resize((16, 16)).save(path)
    old = TemplateTransform.load(path := next(out.rglob("*xfm.safetensors")))
    field = old.displacement[::6, ::6, ::6]
    coarse = Grid(field.shape[:3], old.grid.affine @ np.diag([6, 6, 6, 1]))
    replace(old, grid=coarse, displacement=field).save(path)


def store_harmonisation(stored, work):
    out = readings.group_study(stored, work / "combat")
    shutil.copytree(out / "group", work / "names/group/group")
    shutil.copy(out / "group.html", work / "names/group")
    shutil.copy(out / "group/combat_model.json", stored)
    shutil.copy(out / "group/tracts.tsv", stored / "table.tsv")
    model = "--save-model", stored / "table_model.json"
    flags = "--site-column site --keep age group --ignore outliers"
    tool("harmonise", stored / "table.tsv", work / "table.tsv", *model, flags=flags)

    # The site b sees more attenuation toward one corner.
    for path in out.glob("sub-0[1357]/*/dwi/*preproc_dwi.nii.gz"):
        scan = ulfdmri.read_scan(path)
        gain = np.exp(-0.1 - scan.grid.points() @ [2e-3, 1e-3, 5e-4])[..., None]
        ulfdmri.write_scan(scan.with_data(scan.data * gain**~scan.gradients.is_b0), path)
    flags = "--site-column site --harmonise rish --reference-site a"
    app(work / "combat/bids", out, "group", flags=flags)
    shutil.copytree(out / "group/harmonised", work / "names/group/group/harmonised")
    shutil.copy(out / "group/rish_model.safetensors", work / "names/group/group")
    model = RishModel.load(out / "group/rish_model.safetensors")
    scales = {grid: _rounded(values, 16) for grid, values in model.scales.items()}
    replace(model, scales=scales).save(stored / "rish_model.safetensors")


def store_atlas(stored, work):
    with patch.object(population, "VOXEL_SIZE", 9.0):
        tool("build-atlas", work / "bids", stored / "atlas.safetensors")


def store_weights(stored, work):
    """A high learning rate takes each network well away from its untrained baseline.

    PCCNN's is lower, or its last units would die and its weights would have no effect.
    """
    flags = "--synthetic 1 --steps 8 --batch-size 1 --precision float32"
    for name, (module, architecture) in TINY_NETWORKS.items():
        tiny = replace(module.CONFIGURATIONS["compact"], architecture=architecture)
        with patch.dict(module.CONFIGURATIONS, compact=tiny):
            rate = "--learning-rate", 0.01 if name == "pccnn" else 0.05
            tool("train", name, stored / f"{name}.safetensors", *rate, flags=flags)


def store_checkpoint(stored, work):
    def save_and_stop(self, history, save=Checkpoint.save):
        save(self, history)
        raise KeyboardInterrupt

    words = ["train", "shd", stored / "unfinished.safetensors", *readings.TRAINING.split()]
    with patch.object(Checkpoint, "save", save_and_stop):
        assert ulfdmri.run_tool([*words, "--nprocs", 1]) != 0


def write_numbers(stored, work):
    numbers = {each.__name__: each(stored, Path(mkdtemp(dir=work))) for each in readings.READINGS}
    later = readings.later_session(stored, Path(mkdtemp(dir=work)))
    numbers["reference_metrics"] = readings.reference_metrics(later)
    numbers["atlas_maps"] = readings.atlas_maps(load_atlas(stored / "atlas.safetensors"))
    lines = (
        f" {json.dumps(name)}: {{\n"
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in found.items())
        + "\n }"
        for name, found in numbers.items()
    )
    _destination(".json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_archive(stored, work):
    with tarfile.open(_destination(".tar.xz"), "w:xz") as archive:
        for path in sorted(filter(Path.is_file, stored.rglob("*"))):
            # A bare entry has no owner and no date.
            entry = tarfile.TarInfo(path.relative_to(stored).as_posix())
            entry.size = path.stat().st_size
            with path.open("rb") as file:
                archive.addfile(entry, file)


def write_surface(stored, work):
    names = {}
    for folder in sorted((work / "names").iterdir()):
        names |= surface.output_names(folder)
    (shipped,) = Path(files("ulfdmri.algorithms.tracts")).glob("*.toml")
    tracts = [bundle["name"] for bundle in tomllib.loads(shipped.read_text())["bundle"]]
    sections = {
        **{f'commands."{name}"': found for name, found in surface.commands().items()},
        "python": surface.python(),
        "outputs": {"tracts": tracts, "names": sorted(names)},
        "columns": {n: surface.columns(names[n]) for n in sorted(names) if n.endswith(".tsv")},
    }
    lines = [
        f"# What ulfdmri {version('ulfdmri')} offered. Written by write_release.py: do not edit."
    ]
    for title, section in sections.items():
        lines += ["", f"[{title}]"]
        lines += [
            f'"{key}" = {_toml(value, title == "outputs")}' for key, value in section.items()
        ]
    surface.RELEASED.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _toml(value, one_per_line=False):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, indent=4 if one_per_line else None)


def _rounded(values, steps):
    """To multiples of 1 / ``steps``, which compress well."""
    return np.round(values * steps) / steps


def _destination(extension):
    return Path(__file__).with_name("stored") / f"{version('ulfdmri')}{extension}"


STEPS = (
    simulate_head,
    run_for_names,
    store_derivatives,
    store_harmonisation,
    store_atlas,
    store_weights,
    store_checkpoint,
    write_numbers,
    write_archive,
    write_surface,
)

if __name__ == "__main__":
    print(f"Recording {version('ulfdmri')} from {ulfdmri.__file__}")
    with TemporaryDirectory() as stored, TemporaryDirectory() as work:
        for step in STEPS:
            step(Path(stored), Path(work))
