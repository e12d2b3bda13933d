"""Simulate a 64 mT scan, process it, and print the report's path."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..atomic import staged_folder


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="gets bids/ and derivatives/")


def run(args: Namespace) -> int:
    from ..app import main
    from ..simulation import write_study

    dataset = args.folder / "bids"
    if not (dataset / "dataset_description.json").exists():
        print(f"Simulating a 64 mT scan in {dataset}", flush=True)
        with staged_folder(dataset, "demo") as folder:
            write_study(folder, seed=args.random_seed)
    cores = ["--nprocs", str(args.nprocs)] if args.nprocs else []
    return main([str(dataset), str(args.folder / "derivatives"), "participant", *cores])
