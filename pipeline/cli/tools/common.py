"""Arguments and files that the single-step commands share. Nothing heavy is imported."""

import argparse
from pathlib import Path

import numpy as np

from ....algorithms.dwi.files import SeriesFiles, read_scan
from ....algorithms.dwi.nifti import read_mask
from ....algorithms.dwi.scan import Scan
from ....algorithms.errors import InputError


def add_image_arguments(parser: argparse.ArgumentParser, result: str) -> None:
    """Add a tool's input series, output image and brain mask: ``DWI OUT [--mask FILE]``.

    They are parsed into ``dwi``, ``out`` and ``mask``. ``result`` is the help text of ``OUT``.
    """
    parser.add_argument(
        "dwi",
        type=Path,
        metavar="DWI",
        help="read this NIfTI series, with the .bval and .bvec beside it",
    )
    parser.add_argument("out", type=nifti_path, metavar="OUT.nii.gz", help=result)
    parser.add_argument(
        "--mask",
        type=Path,
        metavar="FILE",
        help="work within this brain mask (default: one is made)",
    )


def nifti_path(text: str) -> Path:
    """An argument type for a path that ends in .nii or .nii.gz."""
    if not text.endswith((".nii", ".nii.gz")):
        raise argparse.ArgumentTypeError(f"{text} does not end in .nii or .nii.gz")
    return Path(text)


def read_inputs(args: argparse.Namespace) -> tuple[Scan, np.ndarray]:
    """Read the scan ``args.dwi``, and read or make its brain mask (X, Y, Z).

    Raises `InputError` if ``args.out`` would replace either file.
    """
    from ....algorithms.preprocess.mask import brain_mask

    protect_inputs(args.out, args.dwi, args.mask)
    scan = read_scan(args.dwi)
    return scan, read_mask(args.mask, scan.grid) if args.mask else brain_mask(scan)


def protect_inputs(output: Path, *inputs: Path | None) -> None:
    """Raise `InputError` if writing ``output`` would replace an input or its gradient table."""
    for path in filter(None, inputs):
        same_table = (
            SeriesFiles.beside(path).bval.resolve() == SeriesFiles.beside(output).bval.resolve()
        )
        if same_table or path.resolve() == output.resolve():
            raise InputError(output, f"writing it would replace {path}", "Choose another name")
