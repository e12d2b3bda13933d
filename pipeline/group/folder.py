"""The group level's files. They appear together, and replace all those of the run before."""

import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from ...algorithms.errors import warn
from ...algorithms.io.atomic import staged_folder
from ...algorithms.io.tables import write_tsv
from ...algorithms.tracts.measures import ACQUIRED, MEASURED_IN, TRACT_MEASURES, new_columns_last
from ...outputs import names
from ..bids.locks import locked

#: Besides the tables, the files in ``group/`` that are ours.
_REPLACED = (
    f"{names.CONNECTOMES}/{names.MATRIX(seg='*', desc='mean')}",
    f"{names.CONNECTOMES}/{names.EDGES(seg='*')}",
    f"{names.VOXELWISE}/{names.STATISTIC_MAP(space='*', stat='*')}",
    f"{names.VOXELWISE}/{names.STATISTIC_MAP(space='*', stat='*').replace('nii.gz', 'json')}",
    f"{names.GROUP_FIGURES}/{names.GROUP_FIGURE(desc='*')}",
)


@contextmanager
def staged_group_folder(root: Path) -> Iterator[Path]:
    """Yield a staging folder, whose files replace the group level's if the block succeeds.

    ``root`` is the output folder. An earlier harmonisation model or norms file stays unless a new
    one replaces it.
    """
    folder = root / "group"
    with locked(folder / ".lock", "group") as confirm, staged_folder(root, "group") as staging:
        (staging / "group").mkdir()
        yield staging
        confirm()
        # The old files go first, so that an interruption cannot leave a mixture of two runs.
        (root / names.GROUP_REPORT).unlink(missing_ok=True)
        for table in names.GROUP_TABLES:
            (folder / f"{table}.tsv").unlink(missing_ok=True)
        for pattern in _REPLACED:
            for path in folder.glob(pattern):
                path.unlink()
        if (folder / "harmonised").exists():
            before, now = (_harmonised(each) for each in (folder, staging / "group"))
            if before - now:
                warn(
                    f"Harmonised series of the run before were removed: {len(before - now)}. "
                    "--harmonise rish with --harmonisation-model makes them again."
                )
            shutil.rmtree(folder / "harmonised")


def _harmonised(folder: Path) -> set[str]:
    return {path.name for path in folder.glob(f"harmonised/**/{names.HARMONISED_SERIES.of('*')}")}


def write_tables(tables: Mapping[str, pd.DataFrame], folder: Path) -> None:
    """Write the group level's tables into a folder, each as ``<name>.tsv``.

    A table whose name is not in `names.GROUP_TABLES` is skipped.
    """
    for name in filter(tables.__contains__, names.GROUP_TABLES):
        table = tables[name]
        columns = new_columns_last(table, TRACT_MEASURES)
        if name.startswith("region"):
            # Users' scripts may count columns, so the regions' later ones stay last.
            columns = sorted(
                columns, key=lambda column: (column == MEASURED_IN, ACQUIRED in column)
            )
        write_tsv(folder / f"{name}.tsv", table.to_dict("records"), columns)
