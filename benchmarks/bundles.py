"""How many bundles the app finds with its defaults, and how well tract FA repeats.

python -m benchmarks.bundles                  run the app on the real scans and the long-TR case
python -m benchmarks.bundles --ulf-only       on the long-TR case alone
python -m benchmarks.bundles DERIVATIVES ...  score outputs that exist
"""

import argparse
import json
import subprocess
import sys
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.long_tr_test import simulate
from benchmarks.real_scans import REAL_OUTPUTS
from benchmarks.ulf_test import CACHE, SEEDS
from ulfdmri.algorithms.dwi.files import write_scan
from ulfdmri.algorithms.tracts.files import read_tractogram

from .common import data_folder, print_table

REPEATED = ("sub-galan", "sub-sagittal")
_TABLE = "_desc-tracts_stats.tsv"


def run_app(bids: Path, output: Path) -> Path:
    app = Path(sys.executable).with_name("ulfdmri")
    subprocess.run([app, bids, output, "participant"], check=True, stdout=sys.stderr)
    return output


def ulf_study() -> Path:
    """The long-TR case with bias and motion as a BIDS folder, one subject per seed."""
    root = CACHE / "bundles" / "bids"
    for seed in SEEDS:
        folder = root / f"sub-ulf{seed}" / "dwi"
        folder.mkdir(parents=True, exist_ok=True)
        write_scan(simulate(seed, motion=True).scan, folder / f"sub-ulf{seed}_dwi.nii.gz")
    (root / "dwi.json").write_text(json.dumps({"MagneticFieldStrength": 0.064}))
    description = {"Name": "The long-TR case (simulated)", "BIDSVersion": "1.10.0"}
    (root / "dataset_description.json").write_text(json.dumps(description))
    return root


def found(table: Path) -> dict[str, object]:
    """Sides are judged without the template, by the plane through the midline bundles' middles."""
    scan, rows = table.name.removesuffix(_TABLE), pd.read_csv(table, sep="\t")
    rows["side"] = rows["hemisphere"].fillna("")
    present = rows[rows["streamlines"] >= 50]
    centres, middles = {}, []
    for row in present.itertuples():
        entities = f"_hemi-{row.side}" * bool(row.side) + f"_tract-{row.tract}"
        streamlines = read_tractogram(next(table.parent.glob(f"{scan}{entities}_*.t[rc]?")))
        if row.side:
            centres[row.tract, row.side] = np.concatenate(streamlines).mean(axis=0)
        else:
            middles.append(np.mean([(points[0] + points[-1]) / 2 for points in streamlines], 0))
    correct: object = "n/a"
    if len(middles) >= 3:
        origin = np.mean(middles, axis=0)
        normal = np.linalg.svd(middles - origin)[2][-1]
        right = normal * np.sign(normal[0])
        sides = [((at - origin) @ right > 0) == (side == "R") for (_, side), at in centres.items()]
        correct = len(middles) + sum(sides)
    missing = rows.drop(present.index)
    return {
        "Scan": scan,
        "Found": len(present),
        "On the correct side": correct,
        "Fewest streamlines": f"{present['streamlines'].min():.0f}",
        "Not found": ", ".join((missing["tract"] + " " + missing["side"]).str.strip()),
    }


def repeatability(tables: list[Path]) -> Iterator[dict[str, object]]:
    for subject in REPEATED:
        own = [table for table in tables if table.name.startswith(f"{subject}_")]
        fa = [pd.read_csv(table, sep="\t")["fa"] for table in own]
        if pairs := list(combinations(fa, 2)):
            r = [first.corr(second) for first, second in pairs]
            difference = [(first - second).abs().mean() for first, second in pairs]
            yield {
                "Subject": subject,
                "Pairs": len(pairs),
                "FA r, mean (worst)": f"{np.mean(r):.3f} ({min(r):.3f})",
                "Absolute difference, mean (worst)": (
                    f"{np.mean(difference):.3f} ({max(difference):.3f})"
                ),
            }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("derivatives", type=Path, nargs="*")
    parser.add_argument("--ulf-only", action="store_true")
    args = parser.parse_args()
    folders = args.derivatives or [run_app(ulf_study(), CACHE / "bundles" / "ulf")]
    if not (args.derivatives or args.ulf_only):
        folders.append(run_app(data_folder() / "scans", REAL_OUTPUTS))
    tables = [table for folder in folders for table in sorted(folder.glob(f"sub-*/**/*{_TABLE}"))]
    if not tables:
        raise SystemExit("These folders hold no tract table.")
    print_table(map(found, tables))
    print_table(repeatability(tables))


if __name__ == "__main__":
    main()
