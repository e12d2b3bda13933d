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
import pandas as pd
from PIL import Image

import ulfdmri
from promises import readings, surface
from promises.readings import SCAN, UNCORRECTED, app, raw_dataset, tool
from testbed.liquid_phantom import TISSUE_LIKE, WATER, ball
from ulfdmri.algorithms.bias import population
from ulfdmri.algorithms.calibration.model import Calibration
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.nifti import read_image, write_image
from ulfdmri.algorithms.fod.shd import configurations as shd
from ulfdmri.algorithms.harmonise.rish import RishModel
from ulfdmri.algorithms.learning.checkpoints import Checkpoint
from ulfdmri.algorithms.registration.atlas import load_atlas
from ulfdmri.algorithms.registration.transform import TemplateTransform
from ulfdmri.algorithms.simulate.effects import Effects
from ulfdmri.algorithms.simulate.protocols import shell_gradients
from ulfdmri.algorithms.simulate.scanner import acquire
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
    "shd": (shd, shd.Architecture((2, 4), nside=4, patch=4, normalised=True)),
    "pccnn": (
        pccnn,
        pccnn.Architecture(
            _STAGE, _STAGE, _STAGE, head=16, patch=4, target_neighbours=1, rectified=True
        ),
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
    atlas = "--atlas", stored / "atlas.safetensors"
    _participant(stored, work, "names/plain", *atlas, flags="--fod-model csd")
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


def run_for_extras(stored, work):
    """Two shells, an opposite encoding and a parcellation, and then three people's repeats."""
    head, table = _head(work), shell_gradients(20, 1000, 2000)
    tensor = ulfdmri.fit_tensor(head, head.data[..., 0] > 0)
    decay = np.exp(-table.bvals * (tensor.diffusivity @ table.dyads.T).clip(0))
    bids = work / "extras/bids"
    raw_dataset(bids, ulfdmri.Scan(tensor.s0[..., None] * decay, head.affine, table), "sub-01")
    (bids / "sub-01/fmap").mkdir()
    write_image(bids / "sub-01/fmap/sub-01_dir-PA_epi.nii.gz", tensor.s0, head.affine)
    for name, direction in (("dwi/sub-01_dwi", "j-"), ("fmap/sub-01_dir-PA_epi", "j")):
        sidecar = {"PhaseEncodingDirection": direction, "TotalReadoutTime": 0.05}
        (bids / f"sub-01/{name}.json").write_text(json.dumps(sidecar))
    halves = Grid.centred((14, 16, 12), 10.0).shifted(np.array([0, -18, 10]))
    write_image(work / "halves.nii.gz", 1.0 + (halves.points()[..., 0] > 0), halves.affine)
    (work / "halves.tsv").write_text("index\tname\n1\tLeft\n2\tRight\n")
    flags = "--fod-model csd --microstructure dki freewater noddi"
    parcellation = "--parcellation", work / "halves.nii.gz"
    _participant(stored, work / "extras", "../names/extras", *parcellation, flags=flags)
    app(bids, work / "names/extras", "group")

    out = readings.cohort(work / "names/plain", work / "visits/out", 0)
    later = readings.cohort(work / "names/plain", work / "visits/later", 1)
    for path in later.glob("sub-*/**/sub-*.*"):
        copy = out / str(path.relative_to(later)).replace("ses-a", "ses-b")
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, copy)
    bids = raw_dataset(work / "visits/bids", None)
    app(bids, out, "group", flags="--model age --permutations 20")
    shutil.copytree(out / "group", work / "names/effects/group")


def store_derivatives(stored, work):
    """The plain run's folder, less what nothing reads, with its large files thinned."""
    out = stored / "derivatives"
    unread = "*.html", ".work", ".lock", "*model-tensor*", "*param-peaks*", "*tractprofiles*"
    shutil.copytree(work / "names/plain", out, ignore=shutil.ignore_patterns(*unread))
    assert (out / f"{SCAN}_desc-tracts_weights.safetensors").exists()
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


def store_curved_model(stored, work):
    """Enough people, and a curved enough effect of age, for ComBat to fit a spline."""
    rng, age, site = np.random.default_rng(0), np.arange(20, 68), np.arange(48) % 2
    people = {"participant_id": [f"sub-{n}" for n in age], "site": np.where(site, "a", "b")}
    curve = 0.5 - 2e-4 * (age - 40) ** 2 + 0.03 * site
    measures = {name: rng.normal(curve, 0.01).round(4) for name in ("one", "two", "three")}
    pd.DataFrame(people | {"age": age} | measures).to_csv(
        stored / "ages.tsv", sep="\t", index=False
    )
    model = "--save-model", stored / "curved_model.json"
    flags = "--site-column site --keep age"
    tool("harmonise", stored / "ages.tsv", work / "ages.tsv", *model, flags=flags)
    assert json.loads(model[1].read_text())["design"]["knots"]


def store_calibration(stored, work):
    """Two liquids, so that it has both gains and errors of the b-value."""
    head, faults = _head(work), Effects(snr=60, direction_gain=0.1, shared_gain=0.1, b_error=0.1)
    liquids = {work / "pvp.nii.gz": TISSUE_LIKE, work / "water.nii.gz": WATER}
    for path, diffusivity in liquids.items():
        made = acquire(ball(diffusivity), faults, 0, head.gradients, head.grid)
        ulfdmri.write_scan(made.scan, path)
    path = stored / "calibration.safetensors"
    tool("calibrate", *liquids, path, "--diffusivity", *liquids.values())
    fitted = Calibration.load(path)
    coarse = np.s_[::4, ::4, ::4]
    fields = {name: getattr(fitted, name)[coarse] for name in ("log_gain", "b_scale", "covered")}
    grid = Grid(fields["covered"].shape, fitted.grid.affine @ np.diag([4, 4, 4, 1]))
    replace(fitted, grid=grid, **fields).save(path)


def store_atlas(stored, work):
    with patch.object(population, "VOXEL_SIZE", 9.0):
        bundles = "--bundles", stored / "bundles.toml"
        tool("build-atlas", work / "bids", stored / "atlas.safetensors", *bundles)
    assert load_atlas(stored / "atlas.safetensors").bundles


def store_weights(stored, work):
    """A high learning rate takes each network well away from its untrained baseline.

    PCCNN's is lower, or its last units would die, and DiffSR's, or its output would overflow.
    """
    flags = "--synthetic 1 --steps 8 --batch-size 1 --precision float32"
    for name, (module, architecture) in TINY_NETWORKS.items():
        tiny = replace(module.CONFIGURATIONS["compact"], architecture=architecture)
        with patch.dict(module.CONFIGURATIONS, compact=tiny):
            rate = "--learning-rate", 0.05 if name == "shd" else 0.01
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
    # Where a table's columns depend on the flags, the last folder's are recorded.
    for folder in sorted((work / "names").iterdir()):
        names |= surface.output_names(folder)
    (shipped,) = Path(files("ulfdmri.algorithms.tracts")).glob("*.toml")
    tracts = [bundle["name"] for bundle in tomllib.loads(shipped.read_text())["bundle"]]
    sections = {
        **{f'commands."{name}"': found for name, found in surface.commands().items()},
        "python": surface.python(),
        "outputs": {"tracts": tracts, "names": sorted(names)},
        # A matrix has a column for each of the user's regions.
        "columns": {
            name: surface.columns(names[name])
            for name in sorted(names)
            if name.endswith(".tsv") and "_meas-" not in name
        },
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
    store_atlas,
    store_calibration,
    store_curved_model,
    run_for_names,
    run_for_extras,
    store_derivatives,
    store_harmonisation,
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
