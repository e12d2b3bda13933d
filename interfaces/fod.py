"""The step that fits fibre orientation distributions, on the acquired or the fine grid."""

from dataclasses import replace
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from ..algorithms.dwi.harmonics import order_of
from ..algorithms.dwi.protocol import Protocol
from ..algorithms.fod.density import as_density
from ..algorithms.fod.methods import FOD, crossing_caveat
from ..outputs import names
from ..reports.glyphs import glyph_figure
from .base import Step, StepOutputs
from .maps import GridInputs, orientation
from .recorder import INFERRED_BITS, Recorder
from .store import load_mask, load_scan, load_tensor, save_image


class FitFod(Step):
    """The step that fits and saves FODs and their peaks, on the acquired or super-resolved grid.

    The output ``fod`` holds the white matter's spherical harmonic coefficients (X, Y, Z, C), in
    MRtrix3's basis and world RAS+. It is relative to each voxel's b0 signal even if the saved maps
    are scaled to fibre density, so that tracking does not depend on that choice.
    """

    class input_spec(GridInputs):
        tensor = File(exists=True, mandatory=True)
        method = traits.Str(mandatory=True)
        options = traits.Any(mandatory=True, desc="FodOptions")
        as_density = traits.Bool(mandatory=True)
        acquired_voxel_size = traits.List(desc="in mm, if this is the fine grid")
        weights = File(exists=True)
        upsampled_scan = File(exists=True, desc="if given, it is fitted in place of the scan")

    class output_spec(StepOutputs):
        fod = File()

    def perform(self, recorder: Recorder) -> dict[str, Any]:
        scan = load_scan(self.inputs.scan)
        name = self.inputs.method
        fine = self.inputs.fine
        method = recorder.cite(FOD.methods[name])
        grid = scan.grid
        upsampled = self.optional_path("upsampled_scan") is not None
        fitted = load_scan(self.inputs.upsampled_scan) if upsampled else scan
        if self.inputs.acquired_voxel_size:
            # A model that couples its voxels may start from those that were acquired.
            fitted = replace(fitted, resolution=np.array(self.inputs.acquired_voxel_size))
        options = replace(self.inputs.options, weights=self.optional_path("weights"))
        fod = shares = method(fitted, load_mask(self.inputs.mask), options)
        if self.inputs.as_density:
            fod = as_density(shares, fitted)
            recorder.describe(
                "FODs were scaled to apparent fibre density, with a smooth field and a factor for "
                "each tissue fitted so that the tissues sum to 1."
            )

        parameters = fod.parameters | {"FittedToPredictedVolumes": upsampled}
        model = {"Description": method.description, "Parameters": parameters}
        # Without a fine grid, the usual names belong to the FODs of the measured series.
        entities = {"model": name.replace("-", ""), "res": names.res(fine)}
        entities["desc"] = "upsampled" if upsampled and not fine else None
        harmonics = orientation(
            "sh",
            SphericalHarmonicBasis="mrtrix3",
            SphericalHarmonicDegree=order_of(fod.wm.shape[3]),
        )
        sidecars: dict[str, dict[str, Any]] = {
            "wm": {"Description": "White-matter FOD", "OrientationEncoding": harmonics},
            "gm": {"Description": "Grey-matter fraction"},
            "csf": {"Description": "Fluid fraction"},
            "peaks": {
                "Description": "FOD peaks, scaled by amplitude, largest first",
                "OrientationEncoding": orientation("3vector", FillValue=0),
            },
        }
        for parameter, sidecar in sidecars.items():
            if (image := getattr(fod, parameter)) is not None:
                # A head may truly hold none of an isotropic tissue.
                blank = parameter in ("gm", "csf")
                recorder.image(
                    names.MODEL_MAP(param=parameter, **entities),
                    image,
                    grid,
                    may_be_blank=blank,
                    bits=INFERRED_BITS,
                    Model=model,
                    **sidecar,
                )

        caption = "FODs over FA, in a coronal patch where callosal and projection fibres cross."
        caveats = crossing_caveat(Protocol(grid, scan.gradients)), fod.parameters.get("Caveat")
        caption = " ".join([caption, *filter(None, caveats)])
        figure = glyph_figure(fod.wm, load_tensor(self.inputs.tensor)[0].fa, grid)
        title = f"Fibre orientations on the {'fine' if fine else 'acquired'} grid"
        title += ", from predicted directions" * upsampled
        recorder.figure("finefod" if fine or upsampled else "fod", figure, title, caption)
        return {"fod": save_image("fod", shares.wm, grid)}
