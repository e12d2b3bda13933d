"""The size and the time of a thousand scans' exports. Each is one run's tables, with noise."""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.app_speed import run_app, write_ulf_subject
from benchmarks.common import print_table
from benchmarks.costs import Cost

SITES, EACH = ("north", "south"), 500


def copies(original: Path, root: Path, rng: np.random.Generator) -> None:
    """Every number differs between the copies, so that they compress no better than real ones."""
    tables = {p: pd.read_csv(p, sep="\t") for p in original.glob("dwi/*desc-[tr]*_stats.tsv")}
    texts = [*original.glob("log/*.json"), *original.glob("dwi/*quality_stats.json")]
    for name in (f"sub-{number}" for number in range(EACH)):
        for path in (*tables, *texts):
            target = root / name / path.parent.name / path.name.replace("sub-0", name)
            target.parent.mkdir(parents=True, exist_ok=True)
            if path not in tables:
                target.write_text(path.read_text().replace("sub-0", name))
                continue
            numbers = tables[path].select_dtypes("float")
            noisy = tables[path].assign(**numbers * rng.normal(1, 0.05, numbers.shape))
            noisy.to_csv(target, sep="\t", index=False, na_rep="n/a", float_format="%.8g")


def rows(root: Path) -> Iterator[dict[str, str]]:
    write_ulf_subject(root / "bids")
    run_app(root)
    (root / "people").mkdir()
    rng, exports = np.random.default_rng(0), []
    for site in SITES:
        copies(root / "out/sub-0", root / site, rng)
        exports.append(Cost.of_tool(root, "export", "people", site, f"{site}.zip", "--site", site))
        shutil.rmtree(root / site)
    pooled = Cost.of_tool(root, "pool", *(f"{site}.zip" for site in SITES), "pooled")
    yield {
        "Scans": f"{EACH * len(SITES):,}",
        "Their files": f"{sum(path.stat().st_size for path in root.glob('*.zip')) / 1e6:.0f} MB",
        "To export": f"{sum(cost.seconds for cost in exports):.0f} s",
        "To pool": f"{pooled.seconds:.0f} s",
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print_table(rows(Path(folder)))
