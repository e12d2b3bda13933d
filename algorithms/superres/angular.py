"""Angular upsampling: which volumes are measured and which predicted, and harmonics to predict."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..dwi import harmonics
from ..dwi.fsl_tables import read_table, world_gradients
from ..dwi.gradients import SHELL_GAP, Gradients
from ..dwi.scan import Scan
from ..dwi.spheres import hemisphere
from ..errors import InputError, ProcessingError

#: The directions on each shell of the default table. Chosen by hand.
DEFAULT_DIRECTIONS = 60
#: The Laplace-Beltrami weight of the harmonics. Chosen by hand.
SMOOTHING = 0.003
#: A target within this many degrees of a measurement, and this share of its b-value, repeats it.
#: Chosen by hand.
_SAME_DIRECTION, _SAME_B = 0.5, 0.02


def default_table(gradients: Gradients) -> Gradients:
    """The default gradient table to upsample to: one b0, and even directions on each shell.

    A shell stays as it is if it cannot determine a tensor, or has 60 directions or more.
    """
    bvals, directions = [np.zeros(1)], [np.zeros((1, 3))]
    for b_value, volumes in gradients.shells.items():
        shell = gradients[volumes]
        if shell.determines_tensor and shell.direction_count < DEFAULT_DIRECTIONS:
            shell = Gradients(np.full(DEFAULT_DIRECTIONS, b_value), hemisphere(DEFAULT_DIRECTIONS))
        bvals.append(shell.bvals)
        directions.append(shell.directions)
    return Gradients(np.concatenate(bvals), np.vstack(directions))


def read_target_table(bval: Path, bvec: Path, affine: np.ndarray) -> Gradients:
    """Read a gradient table into world RAS+, from files in FSL's frame for this ``affine``."""
    table, kept = world_gradients(*read_table(bval, bvec), affine, bvec)
    if not kept.all() or not table.directions[~table.is_b0].any(axis=1).all():
        raise InputError(bvec, "a weighted volume has no direction", "Remove it from both files")
    return table


def require_scanned_shells(gradients: Gradients, table: Gradients, source: Path | str) -> None:
    """Raise `InputError` if ``table`` asks for a shell on which the scan lacks 6 directions.

    Harmonics cannot predict such a shell.
    """
    wanted = table[predicted_volumes(gradients, table)]
    scanned = np.array([*gradients.tensor_shells])
    for b_value in wanted.shells:
        if not is_on_shell(b_value, scanned).any():
            cause = f"harmonics cannot predict b={b_value}, where the scan lacks 6 directions"
            raise InputError(source, cause, "Use pccnn, or a table on the scanned shells")


def is_on_shell(b_values: np.ndarray | float, shell: np.ndarray | float) -> np.ndarray:
    """Whether b-values lie within `SHELL_GAP` of a shell's, in s/mm². The two broadcast."""
    return np.abs(b_values - shell) <= SHELL_GAP


def measurements(gradients: Gradients, table: Gradients) -> np.ndarray:
    """A boolean matrix (M, N): whether each volume of ``table`` repeats each of ``gradients``.

    Two volumes match if both are b0, or if their axes lie within 0.5° and their b-values within
    2%.
    """
    aligned = np.abs(table.directions @ gradients.directions.T) > np.cos(
        np.radians(_SAME_DIRECTION)
    )
    same = aligned & np.isclose(table.bvals[:, None], gradients.bvals, _SAME_B)
    return same | (table.is_b0[:, None] & gradients.is_b0)


def predicted_volumes(gradients: Gradients, table: Gradients) -> list[int]:
    """The indices of the volumes of ``table`` that repeat none of the measured ``gradients``."""
    return np.flatnonzero(~measurements(gradients, table).any(axis=1)).tolist()


def assemble(
    scan: Scan, table: Gradients, predict: Callable[[Scan, Gradients], np.ndarray]
) -> Scan:
    """A scan with the volumes of ``table``: each the mean of its measurements, or a prediction.

    For each shell of the table, ``predict`` gets the scan's nearest shell that determines a tensor
    and the M gradients that were not measured, and returns their volumes (X, Y, Z, M).
    """
    repeats = measurements(scan.gradients, table)
    sources = scan.gradients.tensor_shells
    if not sources:
        raise ProcessingError("Upsampling needs a shell of 6 well spread directions.")
    data = np.empty((*scan.grid.shape, len(table)), np.float32)
    for volume in np.flatnonzero(repeats.any(axis=1)):
        data[..., volume] = scan.data[..., repeats[volume]].mean(axis=-1)
    for b_value, volumes in table.shells.items():
        if len(missing := volumes[~repeats[volumes].any(axis=1)]):
            nearest = min(sources, key=lambda b: abs(np.log(b / b_value)))
            data[..., missing] = predict(scan.select(sources[nearest]), table[missing])
    return Scan(data, scan.affine, table)


def harmonic_interpolation(
    given: np.ndarray, wanted: np.ndarray, smoothing: float = SMOOTHING, order: int = 6
) -> np.ndarray:
    """The matrix (M, N) that interpolates a shell's signal by spherical harmonics up to ``order``.

    It leads from the ``given`` unit directions (N, 3) to the ``wanted`` (M, 3), in the same frame.
    ``smoothing`` weights the Laplace-Beltrami penalty.
    """
    fit = harmonics.fitting_matrix(given, order, smoothing)
    return (harmonics.basis(wanted, order) @ fit).astype(np.float32)


def by_harmonics(scan: Scan, mask: np.ndarray, table: Gradients, options: object = None) -> Scan:
    """The scan upsampled to the gradient ``table``, by regularised spherical harmonics per shell.

    Volumes that were measured are kept. Raises `InputError` for a shell that was not scanned. The
    mask and the options are unused.
    """

    def predict(source: Scan, target: Gradients) -> np.ndarray:
        matrix = harmonic_interpolation(source.gradients.directions, target.directions)
        within = np.tensordot(source.data, matrix, (3, 1)).clip(0)
        # A shell spans some b-values, over which the signal decays exponentially.
        attenuation = (within / scan.mean_b0.clip(1e-30)[..., None]).clip(0.01, 1)
        return within * attenuation ** np.float32(target.bvals / source.gradients.bvals.mean() - 1)

    require_scanned_shells(scan.gradients, table, "the target table")
    return assemble(scan, table, predict)
