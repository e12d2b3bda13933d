"""The artefacts that stay with a scanner's magnet: bias fields, b-value error and distortion."""

from dataclasses import dataclass

import numpy as np

from ..dwi.gradients import Gradients
from ..dwi.grids import Grid
from ..dwi.sampling import regrid
from .effects import Effects
from .fields import smooth_fields, standardised

# These values were chosen by hand.
#: A named magnet's artefacts are drawn in this box around the isocentre, whatever the protocol.
_BORE = Grid.centred((45, 45, 45), 6.0)
#: Their size is set within an ellipsoid of these radii in mm, which is an adult's brain.
_BRAIN_RADII = (66, 84, 64)
#: The RMS by which the bias that the weighted volumes share varies with place, over its mean.
_SHARED_VARIATION = 0.3


@dataclass(frozen=True, eq=False)
class Artefacts:
    """A simulated magnet's artefacts on ``grid``, for each of a scan's N volumes.

    ``bias_field`` (X, Y, Z, N) multiplies the signal, and ``b_scale`` (X, Y, Z, N) the b-value.
    ``distortion`` (X, Y, Z, N, 3) is a displacement in world RAS+ mm.
    """

    grid: Grid
    bias_field: np.ndarray
    b_scale: np.ndarray
    distortion: np.ndarray

    def of_volume(self, index: int, grid: Grid) -> list[np.ndarray]:
        """One volume's bias field, b-value factor and distortion, on a parallel grid.

        The first two are (X, Y, Z), and the distortion is (X, Y, Z, 3) in world RAS+ mm.
        """
        fields = [
            self.bias_field[..., index],
            self.b_scale[..., index],
            self.distortion[..., index, :],
        ]
        return fields if grid is self.grid else [regrid(f, self.grid, grid, 1) for f in fields]


def magnet_artefacts(
    effects: Effects, gradients: Gradients, grid: Grid, brain: np.ndarray, seed: int
) -> Artefacts:
    """Draw a magnet's factors on the signal and on the b-value, and its distortion in RAS+ mm.

    If ``effects`` names a magnet, the fields depend on that magnet alone, and the scan's ``grid``
    must lie along the world axes with the isocentre at the origin. Otherwise they follow from the
    scan's ``seed``, and have their stated size within its ``brain`` mask (X, Y, Z).
    """
    if effects.magnet is None:
        return _drawn(effects, gradients, grid, brain, np.random.default_rng(seed))
    inside = np.linalg.norm(_BORE.points() / _BRAIN_RADII, axis=-1) < 1
    bore = _drawn(effects, gradients, _BORE, inside, np.random.default_rng([effects.magnet, 1]))
    bias_field, b_scale, shifts = (
        regrid(field.reshape(*_BORE.shape, -1), _BORE, grid, 1)
        for field in (bore.bias_field, bore.b_scale, bore.distortion)
    )
    return Artefacts(grid, bias_field, b_scale, shifts.reshape(*grid.shape, -1, 3))


def _drawn(
    effects: Effects, gradients: Gradients, grid: Grid, brain: np.ndarray, rng: np.random.Generator
) -> Artefacts:
    # The streams that are passed over are the scan's own: its motion and its noise.
    streams = rng.spawn(8)
    _, distortion_rng, direction_rng, common_rng, b_error_rng, _, eddy_rng, shared_rng = streams
    weighted = ~gradients.is_b0

    def smooth(count: int, rms: float, rng: np.random.Generator) -> np.ndarray:
        return standardised(smooth_fields(grid, count, effects.field_width, rng), brain, rms)

    def per_direction(rms: float, rng: np.random.Generator) -> np.ndarray:
        fields = np.zeros((*grid.shape, len(gradients)), np.float32)
        if rms:
            fields[..., weighted] = smooth(int(weighted.sum()), rms, rng)
        return fields

    distortion = np.stack(
        [per_direction(effects.distortion / 3**0.5, distortion_rng) for _ in "xyz"], -1
    )
    if effects.eddy_currents:
        distortion[..., 1] += effects.eddy_currents * _eddy_shifts(
            grid, brain, gradients, eddy_rng
        )
    log_bias = smooth(1, effects.common_gain, common_rng)
    log_bias = log_bias + per_direction(effects.direction_gain, direction_rng)
    log_bias[..., weighted] += effects.shared_gain * (1 + smooth(1, _SHARED_VARIATION, shared_rng))
    b_scale = np.exp(per_direction(effects.b_error, b_error_rng))
    return Artefacts(grid, np.exp(log_bias), b_scale, distortion)


def _eddy_shifts(
    grid: Grid, mask: np.ndarray, gradients: Gradients, rng: np.random.Generator
) -> np.ndarray:
    """Random eddy-current shifts (X, Y, Z, N), linear in position and in the gradient.

    Their RMS is 1 within the mask, over the weighted volumes.
    """
    points = grid.points()
    position = (points - points[mask].mean(axis=0)) / points[mask].std(axis=0)
    strength = np.sqrt(gradients.bvals)[:, None] * gradients.directions
    response = rng.standard_normal((4, 3)) @ strength.T
    shifts = position @ response[1:] + response[0]
    return shifts / np.sqrt(np.mean(shifts[mask][:, ~gradients.is_b0] ** 2))
