"""``--harmonise``. All that can be refused is refused before anything is written."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from ...algorithms.errors import InputError, warn
from ...algorithms.harmonise.design import Design
from ...algorithms.harmonise.rish import RishModel
from ...algorithms.harmonise.table_model import TableModel
from ...outputs import names
from ..console.terminal import Terminal
from .definitions import warn_of_saved_model
from .outputs import SCAN, TRACT, tract_definitions, tract_labels
from .rish import apply_rish, fit_rish, plan_rish
from .study import Study

#: Writes its model and any images into a folder, and returns what it harmonised.
Harmoniser = Callable[[Path], "Harmonised"]
#: In a ComBat model, what sets a region's label apart from its tract's.
_REGION = "region "


@dataclass(frozen=True, eq=False)
class Harmonised:
    """The tables of tracts and of regions, where they were harmonised, and the ``design``."""

    design: Design
    tracts: pd.DataFrame | None
    regions: pd.DataFrame | None = None


def saved_model(args: Namespace) -> TableModel | RishModel | None:
    """The model that ``--harmonisation-model`` names, or None."""
    if not (path := args.harmonisation_model):
        return None
    return RishModel.load(path) if args.harmonise == "rish" else TableModel.load(path)


def prepare(
    study: Study, args: Namespace, saved: TableModel | RishModel | None, terminal: Terminal
) -> Harmoniser | None:
    """Check the design and the protocols, and return the work that is left."""
    if args.harmonise == "none":
        return None
    if not (study.measures or (args.harmonise == "combat" and study.of_regions.measures)):
        cause = "no scan has tract measures"
        raise InputError(args.output_dir, cause, "Run the participant level to its end")
    if (participants := study.design_rows(study.scan_design.index)).empty:
        cause = f"no finished subject has a value for each of {', '.join(participants)}"
        raise InputError(study.source, cause, "Fill them in, and check the participant_id column")
    if saved:
        design = saved.design
        design.check_known(participants, study.source)
    else:
        design = Design.of(participants, str(study.site), args.reference_site)
        products = (
            [factor.column for factor in term] for term in (args.model.terms if args.model else ())
        )
        kept = [names for names in products if len(set(names)) > 1 and study.site not in names]
        design = replace(design, interactions=kept)
        design.check(participants, study.source)
    if args.harmonise == "combat":
        table_model = saved if isinstance(saved, TableModel) else None
        if table_model:
            warn_of_saved_model(table_model.definitions, tract_definitions(study.tracts))
        return lambda folder: _combat(study, design, table_model, folder)
    model = saved if isinstance(saved, RishModel) else None
    plan = plan_rish(study, args.output_dir, model)
    return lambda folder: Harmonised(
        design,
        apply_rish(study, plan, model or fit_rish(plan, design, terminal), folder, terminal),
    )


def _combat(study: Study, design: Design, saved: TableModel | None, folder: Path) -> Harmonised:
    """Tracts and regions each have their own priors, and are saved as one model."""
    parts = {
        prefix: part
        for prefix, part in (("", study), (_REGION, study.of_regions))
        if part.measures
    }
    if saved and _REGION in parts and not any(_REGION in label for _, label in saved.features):
        warn("The saved model was fitted without regions, so they were not harmonised.")
        del parts[_REGION]
    model, known, tables = saved, study.scan_design.index, {}
    for prefix, part in parts.items():
        own = part.tracts[part.tracts.scan.isin(known)]
        rows = (
            own[part.measures],
            (prefix + tract_labels(own)).to_numpy(object),
            study.design_rows(own.scan),
        )
        if not saved:
            fitted = TableModel.fit(
                *rows, model.design if model else design, tract_definitions(own), smooth=not model
            )
            model = model.joined(fitted) if model else fitted
        assert model is not None
        tables[prefix] = part.tracts[SCAN + TRACT].join(model.apply(*rows))
    assert model is not None
    model.save(folder / names.COMBAT_MODEL)
    return Harmonised(model.design, tables.get(""), tables.get(_REGION))
