"""Opening each kind of output as users do: with the field's libraries, and their defaults."""

import json
from collections import Counter
from html.parser import HTMLParser
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
import pandas as pd
import SimpleITK
from dipy.core.gradients import gradient_table
from dipy.io.gradients import read_bvals_bvecs
from dipy.io.streamline import load_tractogram
from PIL import Image
from safetensors.numpy import load_file
from trx import trx_file_memmap


def _image(path):
    image, theirs = nib.load(path), SimpleITK.ReadImage(path)
    assert np.isfinite(image.get_fdata()).all()
    np.testing.assert_allclose(
        theirs.GetOrigin()[:3], image.affine[:3, 3] * [-1, -1, 1], atol=0.01
    )


def _tractogram(path):
    """A TCK file has no grid, so users give the series beside it."""
    series = min(path.parent.glob(f"{path.name.split('_')[0]}*desc-preproc_dwi.nii.gz"))
    loaded = load_tractogram(str(path), str(series) if path.suffix == ".tck" else "same")
    assert len(loaded) == json.loads(path.with_suffix(".json").read_text())["Count"]
    if path.suffix == ".trx":
        trx_file_memmap.load(str(path)).close()
    else:
        assert len(nib.streamlines.load(path).streamlines) == len(loaded)


def _gradients(path):
    tables = read_bvals_bvecs(*(str(path.with_suffix(each)) for each in (".bval", ".bvec")))
    if tables[1].any():
        gradient_table(tables[0], bvecs=tables[1])


def _json(path):
    def refuse(constant):
        raise ValueError(f"{constant} is not JSON")

    json.loads(path.read_text(encoding="utf-8"), parse_constant=refuse)


def _table(path):
    table = pd.read_csv(path, sep="\t")
    assert isinstance(table.index, pd.RangeIndex) and table.columns.is_unique
    for column in {"fa", "md", "adc", "volume_mm3"}.intersection(table) if len(table) else ():
        assert pd.api.types.is_numeric_dtype(table[column])


READERS = {
    ".gz": _image,
    **dict.fromkeys((".trx", ".tck", ".trk"), _tractogram),
    **dict.fromkeys((".bval", ".bvec"), _gradients),
    ".json": _json,
    ".tsv": _table,
    ".safetensors": load_file,
    ".webp": lambda path: Image.open(path).load(),
    ".svg": ElementTree.parse,
    ".html": lambda path: HTMLParser().feed(path.read_text(encoding="utf-8")),
}


def open_everything(folder):
    """Open each file of an output folder, and count them by kind. An unknown kind is an error."""
    paths = [
        path
        for path in sorted(folder.rglob("*.*"))
        if path.is_file() and "/." not in f"/{path.relative_to(folder)}"
    ]
    for path in paths:
        try:
            READERS[path.suffix](path)
        except Exception as error:
            raise AssertionError(f"{path.name} does not open: {error!r}") from error
    return Counter(path.suffix for path in paths)
