"""The tractography stage, on the finest grid."""

from ..algorithms.tracts.definitions import definition_files, load_definitions
from ..interfaces.tracking import Track
from .plan import Plan
from .wiring import GridImages, Port, ScanGraph


def init_tractography_wf(
    graph: ScanGraph, plan: Plan, finest: GridImages, template: Port | None
) -> Port:
    """Track the whole brain and the named bundles, and return the bundles."""
    graph.begin_stage("tractography")
    settings = plan.settings
    path = settings.bundles and settings.bundles.absolute()
    definitions = load_definitions(path) if path else []
    return graph.add(
        Track,
        "track",
        fod=finest.fod,
        mask=finest.mask,
        tensor=finest.tensor,
        template=template,
        method=settings.tracking,
        streamlines=settings.streamlines,
        extension=settings.tractogram_format,
        random_seed=settings.random_seed,
        definitions=path and str(path),
        definition_files=path and list(map(str, definition_files(path, definitions))),
        bundle_names=path and [bundle.label for bundle in definitions],
    ).bundles
