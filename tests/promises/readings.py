"""The numbers that ulfdmri gets from each stored file. The release and today's code both run this.

Each reading takes a release's unpacked files, which it leaves as they are, and an empty folder.
"""

import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
from safetensors import safe_open
from safetensors.numpy import load_file

import ulfdmri

SCAN = "sub-01/ses-a/dwi/sub-01_ses-a"
#: Flags under which the app changes no voxel.
UNCORRECTED = (
    "--denoise none --unring none --motion-correction none --bias-correction none "
    "--super-resolution none --field-strength ulf"
)
#: The run that the checkpoint belongs to. It was stopped one step short of its end.
TRAINING = "--synthetic 1 --steps 12 --batch-size 1 --checkpoint-every 11 --precision float32"


def app(*paths, flags=""):
    assert ulfdmri.run_app([*paths, *flags.split(), "--nprocs", 1]) == 0


def tool(*words, flags=""):
    assert ulfdmri.run_tool([*words, *flags.split(), "--nprocs", 1]) == 0


def summary(array):
    """The means of interleaved parts of an array, which change if its axes are mixed up."""
    values = np.asarray(array, float).ravel()
    return [float(values[start::11].mean()) for start in range(11)]


def image(path):
    data = nib.load(path).get_fdata()
    return {"shape": list(data.shape), "values": summary(data)}


def table(path):
    """The numeric columns."""
    return pd.read_csv(path, sep="\t").select_dtypes("number").to_dict("list")


def raw_dataset(root, series, *names):
    """A BIDS dataset that has one series under each scan name, with sub-01 at the site b."""
    root.mkdir(parents=True, exist_ok=True)
    (root / "dataset_description.json").write_text('{"Name": "Heads", "BIDSVersion": "1.10.0"}')
    rows = [f"sub-0{n}\t{'ab'[n % 2]}\t{'xy'[n > 4]}\t{20 + n * n}\n" for n in range(1, 9)]
    (root / "participants.tsv").write_text("".join(["participant_id\tsite\tgroup\tage\n", *rows]))
    for name in names:
        folder = root.joinpath(*name.split("_"), "dwi")
        folder.mkdir(parents=True)
        ulfdmri.write_scan(series, folder / f"{name}_dwi.nii.gz")
    return root


def cohort(source, root, seed):
    """An output folder of eight people, who are sub-01 but for noise in their tract tables."""
    rng = np.random.RandomState(seed)  # Its stream is fixed across NumPy's versions.
    for subject in (f"sub-0{n}" for n in range(1, 9)):
        for path in sorted((source / "sub-01").rglob("sub-*.*")):
            copy = root / str(path.relative_to(source)).replace("sub-01", subject)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, copy)
            if path.name.endswith(("desc-tracts_stats.tsv", "desc-tractprofiles_stats.tsv")):
                tracts = pd.read_csv(path, sep="\t")
                measures = tracts.columns[3:].drop("measured_in", errors="ignore")
                tracts[measures] *= rng.normal(1, 0.03, tracts[measures].shape)
                tracts.to_csv(copy, sep="\t", index=False, na_rep="n/a")
    return root


def group_study(stored, work):
    """Runs the group level so that it writes every table, and returns the output folder."""
    out, reference = (
        cohort(stored / "derivatives", work / name, len(name)) for name in ("out", "reference")
    )
    flags = "--site-column site --group-column group --keep age --harmonise combat"
    app(raw_dataset(work / "bids", None), out, "group", "--reference", reference, flags=flags)
    return out


def _on_patch(stored, work, command, *words):
    mask = stored / "patch_mask.nii.gz"
    tool(command, stored / "patch.nii.gz", work / "out.nii.gz", "--mask", mask, *words)
    return image(work / "out.nii.gz")


def diffsr_weights(stored, work):
    weights = "--diffsr-weights", stored / "diffsr.safetensors"
    return _on_patch(stored, work, "superres", *weights, "--method", "diffsr", "--resolution", 5)


def pccnn_weights(stored, work):
    return _on_patch(stored, work, "upsample", "--pccnn-weights", stored / "pccnn.safetensors")


def shd_weights(stored, work):
    weights = "--shd-weights", stored / "shd.safetensors"
    return _on_patch(stored, work, "fod", *weights, "--model", "shd", "--response", 1.5e-3, 4e-4)


def checkpoint(stored, work):
    """The losses before the stop, which only the checkpoint knows, and the finished weights."""
    shutil.copyfile(stored / "unfinished.checkpoint", work / "out.checkpoint")
    tool("train", "shd", work / "out.safetensors", "--resume", flags=TRAINING)
    with safe_open(work / "out.safetensors", "numpy") as file:
        history = json.loads(file.metadata()["ulfdmri"])["details"]["history"]
    arrays = load_file(work / "out.safetensors")
    weights = np.concatenate([arrays[name].ravel() for name in sorted(arrays)])
    return {
        "steps": [row["step"] for row in history],
        "losses": [row["validation"] for row in history[:-1]],
        "weights": summary(np.abs(weights)),
    }


def _group(stored, work, *words):
    out = shutil.copytree(stored / "derivatives", work / "out")
    app(raw_dataset(work / "bids", None), out, "group", *words)
    return out / "group"


def _tables(folder, *names):
    return {
        f"{name} {column}": values
        for name in names
        for column, values in table(folder / f"{name}.tsv").items()
    }


def derivatives(stored, work):
    """A scan's tables, as the group level gathers them."""
    return _tables(_group(stored, work), "tracts", "quality", "reference")


def combat_model(stored, work):
    model = "--harmonisation-model", stored / "combat_model.json"
    return _tables(_group(stored, work, "--harmonise", "combat", *model), "tracts_harmonised")


def table_model(stored, work):
    tool(
        "harmonise", stored / "table.tsv", work / "out.tsv", "--model", stored / "table_model.json"
    )
    return table(work / "out.tsv")


def curved_model(stored, work):
    """A ComBat model with a spline of age."""
    model = "--model", stored / "curved_model.json"
    tool("harmonise", stored / "ages.tsv", work / "out.tsv", *model)
    return table(work / "out.tsv")


def regions(stored, work):
    return _tables(_group(stored, work), "regions")


def calibration(stored, work):
    """The stored series, once calibrated."""
    scan = ulfdmri.read_scan(stored / f"derivatives/{SCAN}_desc-preproc_dwi.nii.gz")
    bids, out = raw_dataset(work / "bids", scan, "sub-01_ses-a"), work / "out"
    flags = f"{UNCORRECTED} --outliers none --stop-after preprocessing"
    app(bids, out, "participant", "--calibration", stored / "calibration.safetensors", flags=flags)
    return image(out / f"{SCAN}_desc-preproc_dwi.nii.gz")


def rish_model(stored, work):
    """This also reads the scan's series, mask, transform, tract maps and TRX files."""
    model = "--harmonisation-model", stored / "rish_model.safetensors"
    group = _group(stored, work, "--harmonise", "rish", *model)
    series = image(group / f"harmonised/{SCAN}_desc-harmonised_dwi.nii.gz")
    return series | _tables(group, "tracts_harmonised")


def later_session(stored, work):
    """Adds a session to the stored folder, with that folder as its ``--reference``.

    The new series is the stored one, shifted, with 10% more diffusion.
    """
    out = shutil.copytree(stored / "derivatives", work / "out")
    scan = ulfdmri.read_scan(out / f"{SCAN}_desc-preproc_dwi.nii.gz")
    b0 = scan.data[..., :1].clip(1)
    data = np.roll(b0 * (scan.data / b0) ** 1.1, 1, axis=0)
    bids = raw_dataset(
        work / "bids", ulfdmri.Scan(data, scan.affine, scan.gradients), "sub-01_ses-b"
    )
    flags = f"{UNCORRECTED} --fod-model none"
    app(bids, out, "participant", "--reference", stored / "derivatives", flags=flags)
    return out


def reference_metrics(out):
    path = out / "sub-01/ses-b/dwi/sub-01_ses-b_desc-reference_stats.tsv"
    return pd.read_csv(path, sep="\t", index_col="metric").value.dropna().to_dict()


def atlas_maps(atlas):
    maps = ("tissues", "alpha", "beta", "direction", "concentration")
    numbers = {name: summary(getattr(atlas, name)) for name in maps}
    numbers |= {digest: summary(bundle.as_table()) for digest, bundle in atlas.bundles.items()}
    return numbers | {"affine": atlas.grid.affine.ravel().tolist()}


READINGS = (
    diffsr_weights,
    pccnn_weights,
    shd_weights,
    checkpoint,
    derivatives,
    combat_model,
    table_model,
    rish_model,
    curved_model,
    regions,
    calibration,
)
