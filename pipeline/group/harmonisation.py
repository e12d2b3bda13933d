"""``--harmonise``. All that can be refused is refused before anything is written."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from ...algorithms.errors import InputError
from ...algorithms.harmonise.design import Design
from ...algorithms.harmonise.rish import RishModel
from ...algorithms.harmonise.table_model import TableModel
from ...outputs import names
from ..console.terminal import Terminal
from .definitions import warn_of_saved_model
from .outputs import SCAN, TRACT, tract_definitions, tract_labels
from .rish import apply_rish, fit_rish, plan_rish
from .study import Study

#: Writes its model and any images into a folder, and returns the harmonised tract table.
Harmoniser = Callable[[Path], pd.DataFrame]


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
    if not study.measures:
        cause = "no scan has tract measures"
        raise InputError(args.output_dir, cause, "Run the participant level to its end")
    if (participants := study.design_table).empty:
        cause = f"no finished subject has a value for each of {', '.join(participants)}"
        raise InputError(study.source, cause, "Fill them in, and check the participant_id column")
    if saved:
        design = saved.design
        design.check_known(participants, study.source)
    else:
        design = Design.of(participants, str(study.site), args.reference_site)
        design.check(participants, study.source)
    if args.harmonise == "combat":
        table_model = saved if isinstance(saved, TableModel) else None
        if table_model:
            warn_of_saved_model(table_model.definitions, tract_definitions(study.tracts))
        return lambda folder: _combat(study, design, table_model, folder)
    model = saved if isinstance(saved, RishModel) else None
    plan = plan_rish(study, args.output_dir, model)
    return lambda folder: apply_rish(
        study, plan, model or fit_rish(plan, design, terminal), folder, terminal
    )


def _combat(study: Study, design: Design, saved: TableModel | None, folder: Path) -> pd.DataFrame:
    participants = study.design_table
    tracts = study.tracts[study.tracts.participant_id.isin(participants.index)]
    regions = tract_labels(tracts).to_numpy(object)
    rows = tracts[study.measures], regions, participants.loc[tracts.participant_id]
    model = saved or TableModel.fit(*rows, design, tract_definitions(tracts))
    model.save(folder / names.COMBAT_MODEL)
    return study.tracts[SCAN + TRACT].join(model.apply(*rows))
