"""The tractography stage."""

from nipype import Workflow

from ..algorithms.tracts.definitions import definition_files, load_definitions
from ..interfaces.tracts import Track
from .plan import Plan
from .wiring import chain, node


def init_tractography_wf(plan: Plan) -> Workflow:
    """Inputs: ``fod``, ``mask``, ``tensor``, ``acquired_tensor`` and, if any, ``template``."""
    if not plan.tracks:
        return chain("tractography", [])
    settings = plan.settings
    bundles = settings.bundles and settings.bundles.absolute()
    definitions = load_definitions(bundles) if bundles else []
    track = node(
        Track,
        "track",
        method=settings.tracking,
        streamlines=settings.streamlines,
        extension=settings.tractogram_format,
        random_seed=settings.random_seed,
        bundles=bundles and str(bundles),
        bundle_files=bundles and list(map(str, definition_files(bundles, definitions))),
        bundle_names=bundles and [bundle.label for bundle in definitions],
        measure=settings.runs("evaluation"),
    )
    return chain("tractography", [track])
