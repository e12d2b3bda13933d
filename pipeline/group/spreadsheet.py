"""ComBat on a user's own table, for ``ulfdmri-tool harmonise``."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ...algorithms.errors import InputError, listed, warn
from ...algorithms.harmonise.design import Design, complete_rows
from ...algorithms.harmonise.table_model import TableModel
from ...algorithms.io.atomic import staged
from ...algorithms.io.missing_codes import like_codes
from ...algorithms.io.tables import Table, folded, read_tsv, write_tsv
from ...algorithms.tracts.measures import MEASURED_IN, STANDARD_ERRORS
from ..console.status import Refusal, Status
from .definitions import Definitions, definitions_of, warn_of_pooling, warn_of_saved_model
from .participants import (
    read_variables,
    warn_of_coded_categories,
    warn_of_lone_labels,
    without_codes,
)
from .settings import TableSettings

_PERSON = re.compile(r"(participant|subject|subj|sub|patient|person)[_-]?(id|label)?|id")
_IDENTIFIER = re.compile(r".*[_.-]id|(session|ses|visit|timepoint|scan|run|acq|index|row)(id)?")
#: Columns that make a table long: each of their combinations is a feature of its own.
_REGIONS = ("tract", "bundle", "region", "roi", "hemisphere", "hemi", "side", "node", "metric")
_USUAL_COVARIATES = ("age", "sex", "gender", "group", "diagnosis")


def harmonise_file(settings: TableSettings) -> None:
    """Fit or load ComBat, write the harmonised table and any model, and print a summary."""
    _check_flags(settings)
    model = TableModel.load(settings.model) if settings.model else None
    if model:
        settings.check_against(model.design)
    site = model.design.site_column if model else str(settings.site_column)
    table = read_tsv(settings.table, site)
    saved_design = model.design if model else None
    participants = read_variables(
        table, [site], settings.keep, saved_design, settings.missing_codes
    )
    participants = participants.set_axis(_people(table, settings.subject_column))
    regions = _regions(table, settings.feature_columns, [*participants, *settings.ignore])
    named = [
        *participants,
        *settings.ignore,
        *settings.feature_columns,
        *filter(None, [settings.subject_column]),
    ]
    measures = _measures(table, named, model)
    _refuse_hidden_features(
        table, [*named, *measures], [participants.index, participants.iloc[:, 0], regions]
    )
    raw = pd.DataFrame({name: _values(table, name, settings.missing_codes) for name in measures})
    whole = complete_rows(participants, "no harmonised values")
    rows = raw[whole], regions[whole], participants[whole]
    definitions = _definitions(table, participants.index, regions, model)
    if model:
        model.design.check_known(participants[whole], table.path)
    else:
        warn_of_coded_categories(participants)
        warn_of_lone_labels(participants, site)
        design = Design.of(participants[whole], site, settings.reference_site)
        design.check(participants[whole], table.path)
        model = TableModel.fit(*rows, design, definitions)
    harmonised = model.apply(*rows).reindex(raw.index)
    if harmonised.isna().all(axis=None):
        raise InputError(table.path, "no value could be harmonised", "See the warnings above")

    numbers = participants.select_dtypes("number").rename(columns=table.name).set_axis(raw.index)
    result = pd.DataFrame(table.cells).replace("", None)
    for part in (numbers, harmonised, raw.add_suffix("_raw")):
        result = pd.DataFrame({**result, **part.map(_in_full, na_action="ignore")})
    with staged(settings.out) as path:
        write_tsv(path, result.to_dict("records"))
        if settings.save_model:
            with staged(settings.save_model) as saved:
                model.save(saved)
    print(f"Harmonised {whole.sum()} rows of {participants.index[whole].nunique()} subjects.")
    if model.design.knots:
        print(f"Kept as a smooth curve: {listed(list(model.design.knots))}")
    print(f"Measures: {listed(measures)}")
    print(f"Unchanged: {listed([name for name in table.cells if name not in measures])}")


def _check_flags(settings: TableSettings) -> None:
    if not (settings.site_column or settings.model):
        raise Refusal(Status.BAD_FLAGS, "Give --site-column, or a saved model with --model.")
    if folded(settings.site_column or "") in map(folded, settings.keep):
        raise Refusal(Status.BAD_FLAGS, "The site cannot be kept. Take it out of --keep.")
    paths = [
        path
        for path in (settings.table, settings.model, settings.out, settings.save_model)
        if path
    ]
    for index, path in enumerate(paths):
        if path.resolve() in (earlier.resolve() for earlier in paths[:index]):
            raise InputError(
                path,
                "writing it would replace another file of this command",
                "Choose another name",
            )


def _people(table: Table, column: str | None) -> list[str]:
    """The subject of each of a table's rows. A row that names none is a person of its own."""
    usual = (name for name in table.cells if _PERSON.fullmatch(folded(name)))
    if column := table.name(column) if column else next(usual, None):
        names = table.texts(column)
    else:
        names = [None] * len(table.lines)
        warn(
            "No column names the subject, so each row counts as another person. If people have "
            "several rows, give --subject-column."
        )
    return [name or f"line {line}" for name, line in zip(names, table.lines, strict=True)]


def _regions(table: Table, given: Sequence[str], taken: Sequence[str]) -> np.ndarray:
    others = set(map(table.name, taken))
    usual = (name for key in _REGIONS for name in table.cells if folded(name) == key)
    columns = dict.fromkeys(
        [*(name for name in usual if name not in others), *map(table.name, given)]
    )
    labels = [" ".join(filter(None, row)) for row in zip(*map(table.texts, columns), strict=True)]
    return np.array(labels or [""] * len(table.lines), object)


def _definitions(
    table: Table, people: Sequence[str], regions: np.ndarray, model: TableModel | None
) -> Definitions:
    """The distinct ``measured_in`` values of each tract in a user's table, by its label.

    ``people`` and ``regions`` give each row's subject and tract label. It warns if the values
    differ between rows, or from the saved ``model``'s. A table without that column gives none.
    """
    if MEASURED_IN not in table.cells:
        return {}
    warn_of_pooling(list(people), list(regions), table.texts(MEASURED_IN))
    definitions = definitions_of(regions, table.texts(MEASURED_IN))
    if model:
        warn_of_saved_model(model.definitions, definitions)
    return definitions


def _refuse_hidden_features(table: Table, used: Sequence[str], keys: Sequence[Iterable]) -> None:
    """Raise `InputError` if rows that would be averaged as repeats differ in an unused column.

    ``keys`` are each row's subject, site and region, which repeats share, as they do any
    identifier column. ``used`` names the columns that already have a role.
    """
    identifiers = [name for name in table.cells if _IDENTIFIER.fullmatch(folded(name))]
    repeats = pd.factorize(pd.Series(zip(*keys, *map(table.texts, identifiers), strict=True)))[0]
    for name in sorted(table.cells.keys() - set(map(table.name, used))):
        if pd.Series(table.texts(name)).groupby(repeats).nunique().max() > 1:
            raise InputError(
                table.path,
                f"rows of one subject differ in {name}, so they may not measure the same thing",
                "Name that column in --feature-columns, or in --ignore if they are repeated scans",
            )


def _measures(table: Table, others: Sequence[str], model: TableModel | None) -> list[str]:
    taken = {*map(table.name, others), *STANDARD_ERRORS}
    free = [name for name in table.cells if name not in taken and not _identifies(folded(name))]
    measures = [name for name in free if table.is_numeric(name)]
    for name in (name for name in free if name not in measures):
        _refuse_units(table, name)
    if done := [name for name in measures if f"{name}_raw" in table.cells]:
        cause = f"it has a column {done[0]}_raw, so it seems to be harmonised already"
        raise InputError(table.path, cause, "Give the raw table")
    if model:
        if unknown := [name for name in measures if name not in model.measures]:
            warn(f"The model does not know {listed(unknown)}, which stayed as they were.")
        empty = [name for name in free if not any(table.texts(name))]
        measures = [name for name in model.measures if name in measures + empty]
    elif unkept := [name for name in free if folded(name) in _USUAL_COVARIATES]:
        warn(
            f"{listed(unkept)}: not named in --keep, so any part of it that differs between sites "
            "is removed with them."
        )
    if not measures:
        raise InputError(table.path, "it has no numeric measure", "Check its columns")
    return measures


def _values(table: Table, measure: str, codes: Sequence[float]) -> np.ndarray:
    """A measure's column (N,) as numbers, with NaN and a warning for missing-value codes.

    A value counts as one if it looks like a code, such as 999, and is unlike the other values. If
    ``codes`` are given, it must also be among them.
    """
    values = table.numbers(measure)
    named = np.isin(values, codes) if codes else True
    return without_codes(table, measure, values, like_codes(values) & named)


def _refuse_units(table: Table, name: str) -> None:
    """Raise `InputError` if a column holds numbers with a unit, as ``4.5%`` or ``0.4 mm``.

    Such cells are text, and would pass for harmonised values.
    """
    texts = list(filter(None, table.texts(name)))
    if texts and all(re.fullmatch(r"[+-]?\d*[.,]\d+\s?[^\d.,]\S*|\d+\s?%", t) for t in texts):
        cause = f"{name} holds numbers with a unit, such as {texts[0]!r}"
        raise InputError(table.path, cause, "Remove the unit, or name the column in --ignore")


def _identifies(name: str) -> bool:
    return name in _REGIONS or bool(_PERSON.fullmatch(name) or _IDENTIFIER.fullmatch(name))


def _in_full(value: float) -> str:
    return repr(float(value)).removesuffix(".0")
