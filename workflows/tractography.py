"""The tractography stage."""

from nipype import Workflow

from ..interfaces.tracts import Track
from .plan import Plan
from .wiring import chain, node


def init_tractography_wf(plan: Plan) -> Workflow:
    """Inputs: ``fod``, ``mask``, ``tensor``, ``acquired_tensor`` and, if any, ``template``."""
    settings = plan.settings
    track = node(
        Track,
        "track",
        method=settings.tracking,
        streamlines=settings.streamlines,
        extension=settings.tractogram_format,
        random_seed=settings.random_seed,
        bundles=settings.bundles and str(settings.bundles.resolve()),
        measure=settings.runs("evaluation"),
    )
    return chain("tractography", [track] if plan.tracks else [])
