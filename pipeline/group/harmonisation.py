"""Harmonising a study's sites for ``--harmonise``. Refusals come before any file is written."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from ...algorithms.errors import InputError, warn
from ...algorithms.harmonise.design import Design
from ...algorithms.harmonise.rish import RishModel
from ...algorithms.harmonise.table_model import TableModel
from ...outputs import names
from ..console.terminal import Terminal
from .definitions import Definitions, warn_of_saved_model
from .measures import SCAN, Kind, Measures
from .rish import apply_rish, fit_rish, plan_rish
from .settings import GroupSettings
from .study import Study

#: Writes its model and any images into a folder, and returns what it harmonised.
Harmoniser = Callable[[Path], "Harmonised"]
#: In a ComBat model, what sets a region's label apart from its tract's.
_PREFIXES = {Kind.TRACT: "", Kind.REGION: "region "}


@dataclass(frozen=True, eq=False)
class Harmonised:
    """A study's tract and region ``measures`` with the site effects removed.

    ``design`` has the sites and the covariates that the harmonisation used.
    """

    design: Design
    measures: dict[Kind, Measures]


def saved_model(settings: GroupSettings) -> TableModel | RishModel | None:
    """Load the ComBat or RISH model that ``--harmonisation-model`` names, or return None."""
    if not (path := settings.harmonisation_model):
        return None
    return RishModel.load(path) if settings.harmonise == "rish" else TableModel.load(path)


def prepare(
    study: Study, saved: TableModel | RishModel | None, terminal: Terminal
) -> Harmoniser | None:
    """Check that a study's sites can be harmonised, and return the function that does it.

    It is None for ``--harmonise none``. The function takes the folder to write into. It applies
    the ``saved`` model if there is one, and otherwise fits a model and saves it.
    """
    settings = study.settings
    if settings.harmonise == "none":
        return None
    kinds = Kind if settings.harmonise == "combat" else [Kind.TRACT]
    if not any(study.measures[kind].names for kind in kinds):
        cause = "no scan has tract measures"
        raise InputError(settings.output_dir, cause, "Run the participant level to its end")
    if (participants := study.design_rows(study.scan_design.index)).empty:
        cause = f"no finished subject has a value for each of {', '.join(participants)}"
        raise InputError(study.source, cause, "Fill them in, and check the participant_id column")
    if saved:
        design = saved.design
        design.check_known(participants, study.source)
    else:
        design = Design.of(participants, str(study.site), settings.reference_site)
        terms = settings.model.terms if settings.model else ()
        products = ([factor.column for factor in term] for term in terms)
        kept = [names for names in products if len(set(names)) > 1 and study.site not in names]
        design = replace(design, interactions=kept)
        design.check(participants, study.source)
    if settings.harmonise == "combat":
        table_model = saved if isinstance(saved, TableModel) else None
        if table_model:
            warn_of_saved_model(table_model.definitions, _definitions(study))
        return lambda folder: _combat(study, design, table_model, folder)
    model = saved if isinstance(saved, RishModel) else None
    plan = plan_rish(study, model)

    def rish(folder: Path) -> Harmonised:
        fitted = model or fit_rish(plan, design, terminal)
        if not model:
            fitted.save(folder / names.RISH_MODEL)
        return Harmonised(design, {Kind.TRACT: apply_rish(study, plan, fitted, folder, terminal)})

    return rish


def _definitions(study: Study) -> Definitions:
    return {
        _PREFIXES[kind] + label: names
        for kind, part in study.measures.items()
        for label, names in part.definitions.items()
    }


def _combat(study: Study, design: Design, saved: TableModel | None, folder: Path) -> Harmonised:
    """Harmonise the tract and region tables with ComBat, and save a model that was fitted.

    Tracts and regions each have their own priors, and are saved as one model.
    """
    parts = [each for each in study.measures.values() if each.names]
    regional = _PREFIXES[Kind.REGION]
    if saved and not any(regional in label for _, label in saved.features):
        if study.measures[Kind.REGION].names:
            warn("The saved model was fitted without regions, so they were not harmonised.")
        parts = [each for each in parts if each.kind is Kind.TRACT]
    model = saved
    harmonised = {}
    for part in parts:
        own = replace(part, rows=part.rows[part.rows.scan.isin(study.scan_design.index)])
        rows = (
            own.rows[part.names],
            (_PREFIXES[part.kind] + own.labels).to_numpy(object),
            study.design_rows(own.rows.scan),
        )
        if not saved:
            fitted = TableModel.fit(
                *rows, model.design if model else design, _definitions(study), smooth=not model
            )
            model = model.joined(fitted) if model else fitted
        assert model is not None
        values = part.rows[SCAN + part.keys].join(model.apply(*rows))
        harmonised[part.kind] = replace(part, rows=values)
    assert model is not None
    if not saved:
        model.save(folder / names.COMBAT_MODEL)
    return Harmonised(model.design, harmonised)
