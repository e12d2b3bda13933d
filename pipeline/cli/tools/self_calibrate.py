"""Fit a scanner's shading to the people whom it has scanned, where there is no phantom."""

import warnings
from argparse import ArgumentParser, Namespace
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ....algorithms.errors import InputError, ProcessingError, ScanWarning, listed, warn
from ...console.status import Refusal, Status
from ..arguments import add_table_options
from .cohort import by_subject, without
from .common import protect_inputs

if TYPE_CHECKING:
    from ....algorithms.calibration.heads import HeadReading
    from ....algorithms.calibration.model import Calibration
    from ....algorithms.dwi.gradients import Gradients
    from ....algorithms.dwi.grids import Grid
    from ....algorithms.registration.atlas import Atlas
    from ...bids.series import Series

#: A robust mean needs the first number of people, and benchmarks begin at the second.
_FEWEST, _FEW = 3, 5


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``self-calibrate``, which fits a scanner's shading to head scans."""
    parser.add_argument(
        "bids_dir", type=Path, metavar="BIDS_DIR", help="read one scanner's people from here"
    )
    parser.add_argument(
        "out", type=Path, metavar="OUT.safetensors", help="write the file for --calibration here"
    )
    for flag, metavar, text in (
        ("--participant-label", "LABEL", "use only these subjects (default: all)"),
        ("--session-label", "LABEL", "use only these sessions (default: all)"),
        ("--exclude", "NAME", "leave out these subjects or scans, such as sub-02_run-1"),
    ):
        parser.add_argument(
            flag, nargs="+", action="extend", default=[], metavar=metavar, help=text
        )
    parser.add_argument(
        "--bids-filter-file", type=Path, metavar="FILE", help="choose the scans as the app does"
    )
    parser.add_argument(
        "--atlas", type=Path, metavar="FILE", help="use this atlas (default: the shipped one)"
    )
    add_table_options(parser)


def run(args: Namespace) -> None:
    """Run ``self-calibrate``: fit a scanner's gain fields to its people's scans, and save them.

    Only the scans of the protocol that most people have are used.
    """
    from ....algorithms.calibration.cohort import self_calibration
    from ....algorithms.dwi.weighting import TableOptions
    from ....algorithms.registration.atlas import load_atlas
    from ...bids.dataset import find_series

    if args.out.suffix != ".safetensors" or args.out.is_dir():
        raise Refusal(Status.BAD_FLAGS, f"{args.out}: give a file that ends in .safetensors.")
    protect_inputs(args.out, args.atlas)
    selection = args.participant_label, args.session_label, args.bids_filter_file
    options = TableOptions(args.b0_threshold, args.scale_b_values)
    cohort = without(find_series(args.bids_dir, *selection, options), args.exclude)
    atlas = load_atlas(args.atlas)
    if atlas.diffusivity is None:
        warn(
            f"{args.atlas} has no pattern of diffusivity, so some anatomy will pass for shading. "
            "Add one with ulfdmri-tool build-atlas --extend."
        )
    protocol, cohort = _commonest_protocol(cohort, args.bids_dir)
    _require_people({series.subject for series in cohort}, args.bids_dir)
    args.out.parent.mkdir(parents=True, exist_ok=True)
    people = dict(by_subject(cohort, lambda each: _read(each, protocol, atlas), "the shading"))
    _require_people(set(people), args.bids_dir)
    if len(people) < _FEW:
        warn(f"With only {len(people)} people, their own features pass for shading. Use ten.")
    calibration = self_calibration(
        people, atlas, protocol.table, protocol.grid.voxel_size, protocol.sidecar
    )
    calibration.save(args.out)
    _print_shading(calibration)
    print(f"Wrote {args.out}")


@dataclass(frozen=True, eq=False)
class _Protocol:
    """A scan's acquisition, by which scans that can share a calibration are recognised.

    ``table`` holds the b-values and directions of its distinct weighted volumes.
    """

    grid: "Grid"
    table: "Gradients"
    sidecar: dict[str, Any]

    @classmethod
    def of(cls, series: "Series") -> "_Protocol":
        from ....algorithms.calibration.model import same_volume
        from ....algorithms.dwi.files import read_layout

        if series.preprocessed:
            raise ProcessingError("It is preprocessed, and may have left the magnet's frame.")
        grid, gradients = read_layout(series.files(), series.options)[:2]
        table = gradients[~gradients.is_b0]
        firsts = sorted(set(same_volume(table, table).argmax(axis=1).tolist()))
        return cls(grid, table[firsts], series.sidecars()[0])

    def difference(self, other: "_Protocol") -> str | None:
        """How another scan's protocol differs from this one, as a clause, or None."""
        from ....algorithms.calibration.model import protocol_difference, same_volume

        same = same_volume(self.table, other.table)
        if not (same.any(axis=0).all() and same.any(axis=1).all()):
            return "the directions or b-values are not the cohort's"
        return protocol_difference(
            self.grid.voxel_size, self.sidecar, other.grid.voxel_size, other.sidecar, "cohort"
        )


def _commonest_protocol(cohort: list["Series"], root: Path) -> tuple[_Protocol, list["Series"]]:
    """The acquisition protocol that most of the cohort's people have, and the scans with it.

    Raises an `InputError` that names the dataset's ``root`` if those scans are of several
    scanners, or if fewer than three people have a usable scan.
    """
    from ....algorithms.calibration.model import serial_number

    protocols: dict[Series, _Protocol] = {}
    for series in cohort:
        try:
            protocols[series] = _Protocol.of(series)
        except (InputError, ProcessingError) as error:
            warn(f"{series.name} was left out. {error}")
    _require_people({series.subject for series in protocols}, root)
    kinds: list[list[Series]] = []
    for series, own in protocols.items():
        alike = (kind for kind in kinds if not protocols[kind[0]].difference(own))
        if not (kind := next(alike, [])):
            kinds.append(kind)
        kind.append(series)
    chosen, *others = sorted(kinds, key=lambda kind: -len({each.subject for each in kind}))
    serials = {serial_number(protocols[series].sidecar): series for series in chosen}
    serials.pop(None, None)
    if len(serials) > 1:
        found = listed([f"{serial} ({series.name})" for serial, series in serials.items()])
        cause = f"its scans are of several scanners, with the serial numbers {found}"
        raise InputError(root, cause, "Choose one scanner's people with --participant-label")
    usual = protocols[next(iter(serials.values()), chosen[0])]
    for kind in others:
        warn(
            f"Left out, since {protocols[chosen[0]].difference(protocols[kind[0]])}: "
            f"{listed([series.name for series in kind])}. Each protocol needs a calibration of "
            "its own, so choose these with --participant-label or --bids-filter-file."
        )
    return usual, chosen


def _require_people(subjects: set[str], root: Path) -> None:
    if len(subjects) < _FEWEST:
        raise InputError(
            root,
            f"only {len(subjects)} of the chosen people have a usable scan of one protocol, so "
            "the magnet cannot be told from their heads",
            f"Give at least {_FEWEST} people, and better ten, or calibrate on a phantom",
        )


def _read(series: "Series", protocol: _Protocol, atlas: "Atlas") -> "HeadReading":
    from ....algorithms.calibration.heads import HeadReading
    from ....algorithms.calibration.model import same_volume
    from ....algorithms.preprocess.outliers.scales import SCALES_REMEDY, same_range

    # What is odd about a head is for the app's own report to say.
    with warnings.catch_warnings(action="ignore", category=ScanWarning):
        scan = series.read()
        if same_range(scan):
            cause = "its volumes are on separate intensity scales"
            raise InputError(series.images[0], cause, SCALES_REMEDY)
        shares = same_volume(scan.gradients[~scan.gradients.is_b0], protocol.table)
        if not shares.any(axis=0).all():
            raise ProcessingError("Some of its volumes are unusable.")
        return HeadReading.of_raw(scan, atlas).averaged(shares)


def _print_shading(calibration: "Calibration") -> None:
    from ....algorithms.calibration.cohort import shading_of

    shared, own = shading_of(calibration)
    print(f"Shading from {calibration.people} people, as an RMS over their brains:")
    print(f"  What all directions share varies the diffusivity by {shared:.1%}.")
    print(f"  Each direction's own gain varies by {own:.1%}.")
    print(f"Assumed: {calibration.assumption}")
    print("Disease that most of the people have in one place cannot be told from shading.")
    if not calibration.serial_number:
        warn(
            "No sidecar gives a DeviceSerialNumber. Make sure that all these people were scanned "
            "in one magnet. This file cannot be one of several calibrations."
        )
