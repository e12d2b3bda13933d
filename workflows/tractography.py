"""The tractography stage, on the finest grid."""

from pathlib import Path
from types import SimpleNamespace
from typing import Any

from ..algorithms.tracts.definitions import definition_files, load_definitions
from ..interfaces.tracking import Track
from .plan import Plan
from .wiring import GridImages, Port, ScanGraph


def init_tractography_wf(
    graph: ScanGraph, plan: Plan, finest: GridImages, template: Port | None
) -> SimpleNamespace:
    """Add the stage that tracks the whole brain and the named bundles, on the finest grid.

    ``template`` is the port of the registration to the atlas. Returns the ports ``tractogram`` and
    ``bundles``.
    """
    graph.begin_stage("tractography")
    settings = plan.settings
    return graph.add(
        Track,
        "track",
        fod=finest.fod,
        mask=finest.mask,
        tensor=finest.tensor,
        template=template,
        atlas=settings.atlas,
        age=plan.age,
        method=settings.tracking,
        streamlines=settings.streamline_count,
        keep_tractogram=bool(settings.parcellation) and settings.connectomes,
        extension=settings.tractogram_format,
        random_seed=settings.random_seed,
        **definition_inputs(settings.bundles),
    )


def definition_inputs(bundles: Path | None) -> dict[str, Any]:
    """The step inputs for a user's file or folder of bundle definitions, or none without one.

    Besides the path, they list its files and the bundles' labels, so that Nipype's cache sees a
    change to either.
    """
    if bundles is None:
        return {}
    definitions = load_definitions(path := bundles.absolute())
    return {
        "definitions": str(path),
        "definition_files": list(map(str, definition_files(path, definitions))),
        "bundle_names": [bundle.label for bundle in definitions],
    }
