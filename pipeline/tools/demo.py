"""Simulate a small two-site study at 64 mT, process it, and print the reports' paths."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

from ..atomic import staged_folder

#: The fewest that two sites can be harmonised with.
_SUBJECTS = 4


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="gets bids/ and derivatives/")


def run(args: Namespace) -> int:
    from ..app import main
    from ..simulation import TYPICAL, write_study

    dataset = args.folder / "bids"
    if not (dataset / "dataset_description.json").exists():
        print(f"Simulating {_SUBJECTS} scans at two sites in {dataset}", flush=True)
        sites = {"north": TYPICAL, "south": replace(TYPICAL, snr=15, point_spread=4.2)}
        with staged_folder(dataset, "demo") as folder:
            write_study(folder, subjects=_SUBJECTS, seed=args.random_seed, sites=sites)
    folders = [str(dataset), str(args.folder / "derivatives")]
    flags = ["--random-seed", str(args.random_seed)]
    flags += ["--nprocs", str(args.nprocs)] if args.nprocs else []
    return main([*folders, "participant", *flags, "--streamlines", "5000"]) or main(
        [*folders, "group", *flags, "--site-column", "site", "--harmonise", "combat"]
    )
