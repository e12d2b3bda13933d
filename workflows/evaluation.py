"""The evaluation stage, which reads both grids and passes nothing on."""

from types import SimpleNamespace

from ..interfaces.parcellations import Parcellate, WeighStreamlines
from ..interfaces.quality import MeasureQuality
from ..interfaces.reference import CompareWithReference
from ..interfaces.regions import MeasureRegions
from ..interfaces.spaces import MapToAnatomy, MapToTemplate
from ..interfaces.tractometry import MeasureTracts
from .plan import Plan
from .preprocessing import Preprocessed
from .tractography import definition_inputs
from .wiring import GridImages, Port, ScanGraph


def init_evaluation_wf(
    graph: ScanGraph,
    plan: Plan,
    preprocessed: Preprocessed,
    acquired: GridImages,
    finest: GridImages,
    tracked: SimpleNamespace | None,
) -> None:
    """Add the evaluation stage: tables, quality metrics, any comparison, and output spaces."""
    graph.begin_stage("evaluation")
    bundles = None
    if tracked:
        bundles = graph.add(
            MeasureTracts,
            "measure_tracts",
            bundles=tracked.bundles,
            lesion=preprocessed.lesion,
            microstructure=acquired.microstructure,
            tensor=finest.tensor,
            acquired_tensor=acquired.tensor,
            acquired_mask=acquired.mask,
            acquired_scan=acquired.scan,
            noisy_scan=preprocessed.raw if plan.method("denoise") else None,
            bias=acquired.bias,
            template=preprocessed.template,
            atlas=plan.settings.atlas,
        ).bundles
    graph.add(
        MeasureRegions,
        "measure_regions",
        **_both_grids(acquired, finest),
        template=preprocessed.template,
        atlas=plan.settings.atlas,
        bundles=bundles,
        lesion=preprocessed.lesion,
        searched=plan.finds_lesions,
        **definition_inputs(plan.settings.bundles),
    )
    _add_parcellations(graph, plan, preprocessed, acquired, finest, tracked)
    # Motion passes for noise in the raw series, but a denoised one has none left.
    measurable = (
        plan.method("motion_correction") and not plan.method("denoise") and len(plan.runs) == 1
    )
    graph.add(
        MeasureQuality,
        "measure_quality",
        scan=acquired.scan,
        mask=acquired.mask,
        tensor=acquired.tensor,
        raw_scan=preprocessed.raw,
        aligned_scan=preprocessed.scan if measurable else None,
    )
    if plan.reference:
        graph.add(
            CompareWithReference,
            "compare_with_reference",
            scan=finest.scan,
            mask=finest.mask,
            fod=finest.fod,
            acquired_scan=acquired.scan,
            acquired_mask=acquired.mask,
            acquired_fod=acquired.fod,
            **plan.reference,
        )
    maps = {"scan": finest.scan, "mask": finest.mask, "tensor": finest.tensor}
    maps["microstructure"] = acquired.microstructure
    for index, space in enumerate(plan.settings.output_spaces, start=1):
        graph.add(
            MapToTemplate,
            f"output_space_{index}",
            **maps,
            template=preprocessed.template,
            label=space.label,
            resolution=space.resolution,
            voxel_size=space.voxel_size,
            anatomy=space.image,
            anatomy_mask=space.mask,
        )
    for label, image in plan.anatomy:
        graph.add(
            MapToAnatomy,
            f"output_space_{label}",
            **maps,
            acquired_scan=acquired.scan,
            acquired_mask=acquired.mask,
            label=label,
            anatomy=image,
        )


def _both_grids(acquired: GridImages, finest: GridImages) -> dict[str, Port | None]:
    return {
        "scan": finest.scan,
        "mask": finest.mask,
        "tensor": finest.tensor,
        "acquired_scan": acquired.scan,
        "acquired_mask": acquired.mask,
        "acquired_tensor": acquired.tensor,
        "microstructure": acquired.microstructure,
    }


def _add_parcellations(
    graph: ScanGraph,
    plan: Plan,
    preprocessed: Preprocessed,
    acquired: GridImages,
    finest: GridImages,
    tracked: SimpleNamespace | None,
) -> None:
    streamlines = {}
    if tracked and plan.settings.parcellation and plan.settings.connectomes:
        weighed = graph.add(
            WeighStreamlines,
            "weigh_streamlines",
            tractogram=tracked.tractogram,
            fod=finest.fod,
            tensor=finest.tensor,
        )
        streamlines = {"tractogram": tracked.tractogram, "streamline_values": weighed.values}
    for files in plan.settings.parcellation:
        graph.add(
            Parcellate,
            f"parcellate_{files.label}",
            **_both_grids(acquired, finest),
            fine=bool(plan.method("super_resolution")),
            template=preprocessed.template,
            lesion=preprocessed.lesion,
            files=files,
            watched=[str(files.image), str(files.table)],
            **streamlines,
        )
