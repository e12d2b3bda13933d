"""Join the sites' files from export into one dataset, for the group level."""

import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path

from ....algorithms.io.atomic import staged
from ...console.status import Refusal, Status


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``pool``, which joins the sites' exported tables into one dataset."""
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE.zip", help="join these files")
    parser.add_argument(
        "pooled_dir", type=Path, metavar="POOLED_DIR", help="write the dataset to this new folder"
    )


def run(args: Namespace) -> None:
    """Pool the sites' exports into a dataset, whole or not at all, and print the next command."""
    from ...group.pooling import OUTPUT, pool

    folder = args.pooled_dir
    if folder.suffix == ".zip":
        raise Refusal(Status.BAD_FLAGS, f"{folder}: the last argument must be the pooled folder.")
    if folder.exists() and (folder.is_file() or any(folder.glob("[!.]*"))):
        raise Refusal(Status.CANNOT_WRITE, f"{folder}: it is not empty. Choose a new folder.")
    with staged(folder.resolve()) as staging:
        scans = pool(args.files, staging)
    for site, own in scans.groupby("site"):
        print(f"Site: {site}. Scans: {len(own)}. Subjects: {own.participant_id.nunique()}.")
    command = shlex.join(["ulfdmri", str(folder), str(folder / OUTPUT), "group"])
    print(f"Wrote {folder}. Go on with:\n  {command} --site-column site")
