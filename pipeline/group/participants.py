"""Reading participants' sites, groups and covariates from tables."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ...algorithms.errors import InputError
from ...algorithms.harmonise.design import Design
from ...algorithms.io.tables import Table, folded, read_tsv
from ..console.status import Refusal, Status


def read_variables(
    table: Table, labels: Sequence[str], covariates: Sequence[str], saved: Design | None = None
) -> pd.DataFrame:
    """Columns of ``labels`` as text, and covariates as numbers where they are numbers.

    A saved design adds its own columns, each of the kind that it was fitted with.
    """
    numeric = {name: table.is_numeric(name) for name in covariates}
    if saved:
        numeric |= {name: not levels for name, levels in saved.covariates.items()}
    numeric |= dict.fromkeys(labels, False)
    return pd.DataFrame(
        {
            name: table.numbers(name)
            if numeric[name]
            else pd.Series(table.labels(name), dtype=object)
            for name in dict.fromkeys([*labels, *numeric])
        }
    )


def read_participants(
    path: Path, labels: Sequence[str], covariates: Sequence[str], saved: Design | None = None
) -> pd.DataFrame:
    """The `read_variables` of a participants.tsv, indexed by ``sub-<label>``."""
    table = read_tsv(path, "participant_id")
    names = [name and f"sub-{name.removeprefix('sub-')}" for name in table.texts("participant_id")]
    participants = read_variables(table, labels, covariates, saved)
    participants = (
        participants.assign(participant_id=names).dropna(subset="participant_id").drop_duplicates()
    )
    if len(twice := participants.participant_id[participants.participant_id.duplicated()]):
        cause = (
            f"{twice.iloc[0]} has rows that disagree, one on line {table.lines[twice.index[0]]}"
        )
        raise InputError(path, cause, "Give each subject one row")
    return participants.set_index("participant_id")


def check_model_flags(
    saved: Design, site_column: str | None, keep: Sequence[str], reference: str | None
) -> None:
    """Refuse flags that ask for something else than a saved model does."""
    same_site = folded(site_column or saved.site_column) == folded(saved.site_column)
    if (
        not same_site
        or set(keep) - set(saved.covariates)
        or reference not in (None, saved.reference)
    ):
        raise Refusal(
            Status.BAD_FLAGS,
            f"The model was fitted with the site column {saved.site_column}, the covariates "
            f"{', '.join(saved.covariates) or '(none)'} and the reference site "
            f"{saved.reference or '(none)'}. Leave those flags out, or fit a new model.",
        )
