"""Predict directions and shells that were not scanned, by default with PCCNN."""

import json
from argparse import ArgumentParser, Namespace
from functools import partial
from pathlib import Path

from ....algorithms.dwi.protocol import Protocol
from ....algorithms.errors import InputError
from ....algorithms.io.atomic import staged
from ....algorithms.learning.devices import DEVICES, check_device
from ....algorithms.superres.methods import UPSAMPLING, SuperresOptions
from ...console.status import Refusal, Status
from .common import add_image_arguments, read_inputs


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``upsample``, which predicts directions and shells not scanned."""
    add_image_arguments(parser, "write the series here, and list its predicted volumes as JSON")
    add = parser.add_argument
    add_file = partial(parser.add_argument, type=Path, metavar="FILE")
    add_file("--bval", help="predict these b-values (default: the scan's shells, and a b0)")
    add_file("--bvec", help="predict these directions, in DWI's frame (default: 60 even ones)")
    add(
        "--method",
        choices=list(UPSAMPLING.methods),
        default="pccnn",
        help="predict the volumes with this method (default: %(default)s)",
    )
    add_file("--pccnn-weights", help="replace the shipped weights with these from train pccnn")
    add(
        "--device",
        choices=DEVICES,
        default="auto",
        help="run PyTorch on this device; auto takes CUDA if a GPU works (default: %(default)s)",
    )


def run(args: Namespace) -> None:
    """Run ``upsample``: predict a scan's volumes for another gradient table, and write them.

    They lie on the input's grid, and a JSON sidecar lists which volumes were predicted.
    """
    from ....algorithms.dwi.files import SeriesFiles, write_scan
    from ....algorithms.dwi.nifti import stem
    from ....algorithms.superres import angular

    if bool(args.bval) != bool(args.bvec):
        raise Refusal(Status.BAD_FLAGS, "Give --bval and --bvec together.")
    if args.pccnn_weights and args.method != "pccnn":
        raise Refusal(Status.BAD_FLAGS, "--pccnn-weights needs --method pccnn.")
    written = SeriesFiles.beside(args.out.resolve())
    for path in filter(None, (args.bval, args.bvec)):
        if path.resolve() in (written.bval, written.bvec):
            raise InputError(args.out, f"writing it would replace {path}", "Choose another name")
    check_device(args.device)
    scan, mask = read_inputs(args)
    UPSAMPLING.choose(args.method, Protocol(scan.grid, scan.gradients))
    table = angular.default_table(scan.gradients)
    if args.bval:
        table = angular.read_target_table(args.bval, args.bvec, scan.affine)
        if args.method == "sh":
            angular.require_scanned_shells(scan.gradients, table, args.bval)

    method = UPSAMPLING.methods[args.method]
    predicted = angular.predicted_volumes(scan.gradients, table)
    with staged(args.out) as path:
        write_scan(
            method(scan, mask, table, SuperresOptions(args.device, args.pccnn_weights)), path
        )
        sidecar = {"Method": args.method, "PredictedVolumes": predicted}
        Path(f"{stem(path)}.json").write_text(json.dumps(sidecar) + "\n")
    print(f"Predicted {len(predicted)} of {len(table)} volumes with {args.method}.")
