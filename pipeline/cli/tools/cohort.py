"""Choosing the scans of a BIDS dataset to fit to, and those to hold out."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from ....algorithms.errors import InputError, ProcessingError, warn

if TYPE_CHECKING:
    from ...bids.series import Series

Result = TypeVar("Result")


def add_cohort_arguments(parser: ArgumentParser) -> None:
    """Add the flags that name a BIDS dataset and its subjects to train on, hold out or exclude."""
    parser.add_argument(
        "--bids-dir", type=Path, metavar="DIR", help="train on the scans of this dataset"
    )
    for flag, text in {
        "--participant-label": "train on these subjects (default: all not held out)",
        "--validation-label": "hold these subjects out to validate (default: a synthetic brain)",
        "--exclude": "leave out these subjects or scans, such as sub-01 or sub-02_run-1",
    }.items():
        parser.add_argument(flag, nargs="+", default=[], metavar="LABEL", help=text)


def split_cohort(args: Namespace) -> tuple[list["Series"], list["Series"]]:
    """The scans of ``--bids-dir`` to train on, and those of ``--validation-label`` to validate.

    No subject is in both lists, and both are empty without a dataset.
    """
    from ...bids.dataset import find_series

    if not args.bids_dir:
        if args.participant_label or args.validation_label or args.exclude:
            raise InputError("--bids-dir", "subjects are named but no dataset is", "Give it")
        return [], []
    labels = args.participant_label and args.participant_label + args.validation_label
    cohort = without(find_series(args.bids_dir, labels), args.exclude)
    learned = without(cohort, [label.split("_")[0] for label in args.validation_label])
    return learned, [series for series in cohort if series not in learned]


def without(cohort: list["Series"], names: Sequence[str]) -> list["Series"]:
    """The cohort's scans, less the named subjects and scans. An unknown name is refused."""

    def named(series: "Series", name: str) -> bool:
        return f"{series.name}_".startswith(f"sub-{name.removeprefix('sub-')}_")

    for name in names:
        # A misspelt name would let a held-out head into the fit.
        if not any(named(series, name) for series in cohort):
            raise InputError(name, "no chosen scan has this name", "Check its spelling")
    return [series for series in cohort if not any(named(series, name) for name in names)]


def by_subject(
    cohort: list["Series"], measure: Callable[["Series"], Result], purpose: str
) -> Iterator[tuple[str, list[Result]]]:
    """Yield each subject's label with the results of ``measure`` on their usable scans.

    ``cohort`` must be sorted by subject. A scan on which ``measure`` fails is left out with a
    warning. ``purpose``, such as "the atlas", says in the messages what the scans are for.
    """
    for subject, scans in groupby(cohort, key=lambda series: series.subject):
        repeats = []
        for series in scans:
            try:
                repeats.append(measure(series))
            except (InputError, ProcessingError) as error:
                warn(f"{series.name} was left out of {purpose}. {error}")
        count = f"{len(repeats)} scan{'s' * (len(repeats) != 1)}"
        print(f"{subject}: {count} used for {purpose}", flush=True)
        if repeats:
            yield subject, repeats
