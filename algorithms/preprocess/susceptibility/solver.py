"""Gauss-Newton steps for the field of two opposite images, at one scale.

With d the shift along the axis e, and the partner B seen along v after a rigid move T, it
minimises

    Σ w²·[(1 + ∂d/∂e)·A(x + d·e) − g·(1 + ∂d/∂v)·B(T·x + d·v)]² + α·|∇d|² + β·(∇²d)²

g matches the two images' intensity scales.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial.transform import Rotation

from ...dwi.grids import Grid
from ...numerics.splines import interpolate, spline_coefficients
from .distortion import unfolded
from .echo_planar import EchoPlanarImage

# These values were chosen on benchmarks/susceptibility.py.
#: α, and β in mm², for images in units of the brain's median.
_STIFFNESS, _BENDING = 0.05, 1.0
#: A level ends once a step lowers the cost by less than this share.
_TOLERANCE = 2e-3
_CONJUGATE_STEPS = 40
#: In mm. It puts rotations on the scale of translations.
_HEAD_RADIUS = 70.0
#: The SD of the field's median over the brain, as a share of its spread there. A guess.
_OFFSET_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimate of the distortion of two b0 images of opposite phase encodings, and of the move.

    ``shift`` (X, Y, Z) displaces the first image along its encoding, in mm. ``pose`` (6,) is the
    head's move to the second, in world RAS+: a translation in mm, and a rotation vector in radians
    times 70 mm. ``gain`` multiplies the second's intensities.
    """

    shift: np.ndarray
    pose: np.ndarray
    gain: float = 1.0


@dataclass(frozen=True, eq=False)
class Views:
    """Two b0 images of opposite phase encodings, ``own`` and ``partner``, corrected on one grid.

    ``inside`` is 1 where both are in view, and falls to 0 beyond. ``moved`` is what a change of
    the shift acts on: about the sum of the two, without their Jacobians. All are (X, Y, Z).
    """

    own: np.ndarray
    partner: np.ndarray
    moved: np.ndarray
    inside: np.ndarray


class Level:
    """One scale of fitting a distortion to two b0 images of opposite phase encodings.

    The images are blurred by a σ of ``blur`` mm, and sampled on ``grid``. The head's rotation
    between them is about ``centre`` (3,), in world RAS+ mm.
    """

    def __init__(
        self,
        own: EchoPlanarImage,
        partner: EchoPlanarImage,
        grid: Grid,
        centre: np.ndarray,
        blur: float,
    ) -> None:
        self.grid = grid
        self.centre = centre
        self.axis = own.encoding.axis
        self.images = (own, partner)
        self.size = grid.voxel_size.astype(np.float32)
        self.frame = grid.affine[:3, :3] / grid.voxel_size
        self.directions = own.direction, own.opposite_shift(partner)
        self.points = np.moveaxis(grid.points() - centre, -1, 0).astype(np.float32)
        self.splines = [
            spline_coefficients(ndimage.gaussian_filter(each.image, blur / each.grid.voxel_size))
            for each in self.images
        ]
        #: How far the partner is displaced along the axis, for a unit shift. It is about −1.
        self.ratio = float(self.directions[1] @ self.directions[0])

    def refined(self, estimate: Estimate, steps: int) -> Estimate:
        """The estimate of shift, pose and gain after up to ``steps`` Gauss-Newton steps.

        The cost is the two corrected images' squared difference plus the shift's roughness. Each
        step is shortened until it lowers that cost.
        """
        views = self.views(estimate)
        roughness = _roughness(self.grid)
        for _ in range(steps):
            # Errors grow with the signal, and bright fluid must not decide alone.
            weights = views.inside / np.sqrt(0.5 + (views.own + views.partner).clip(0) / 2)
            before = _cost(views, weights, estimate.shift, roughness)
            change, move, gain = self._step(estimate, views, weights, roughness)
            for length in (1.0, 0.5, 0.25, 0.1):
                trial = Estimate(
                    self.unfolded(estimate.shift + length * change),
                    estimate.pose + length * move,
                    estimate.gain * np.exp(length * gain),
                )
                seen = self.views(trial)
                if (after := _cost(seen, weights, trial.shift, roughness)) < before:
                    estimate, views = trial, seen
                    break
            if after > (1 - _TOLERANCE) * before:
                break
        return estimate

    def unfolded(self, shift: np.ndarray) -> np.ndarray:
        """A shift (X, Y, Z) in mm along the phase encoding, with any folds removed.

        Its Jacobian then stays positive in both of the oppositely encoded images.
        """
        for scale in (1 / self.size[self.axis], self.ratio / self.size[self.axis]):
            shift = unfolded(scale * shift, self.axis) / scale
        return shift

    def views(self, estimate: Estimate) -> Views:
        """The two opposite b0 images (X, Y, Z), corrected by an estimate's shift, pose and gain.

        They are sampled on the level's grid, and scaled by their Jacobians.
        """
        turn = Rotation.from_rotvec(estimate.pose[3:] / _HEAD_RADIUS).as_matrix()
        own, own_inside = self._sampled(0, np.eye(3), np.zeros(3), estimate.shift)
        partner, inside = self._sampled(1, turn, estimate.pose[:3], estimate.shift)
        partner *= estimate.gain
        slopes = np.gradient(estimate.shift, *self.size)
        along = np.linalg.solve(self.frame, turn.T @ self.directions[1]).tolist()
        stretch = sum(share * slope for share, slope in zip(along, slopes, strict=True))
        return Views(
            own * (1 + slopes[self.axis]),
            partner * (1 + stretch),
            own - self.ratio * partner,
            own_inside * inside,
        )

    def with_offset_shared(self, estimate: Estimate, mask: np.ndarray) -> Estimate:
        """The estimate with its median shift split between the field and a move of the head.

        The median is over the brain ``mask``. Two opposite images cannot tell a constant field
        from a move along the phase encoding, so each gets the share of its expected variance: the
        field's by its spread, and the move's by the head's other moves.
        """
        median = float(np.median(estimate.shift[mask]))
        offset = (_OFFSET_SHARE * estimate.shift[mask].std()) ** 2
        move = np.sum(estimate.pose**2) / 5 / (1 - self.ratio) ** 2
        change = -median * move / (offset + move + 1e-12)
        # The corrected head moves back by as much, and takes its field along.
        voxels = np.indices(self.grid.shape, np.float32)
        voxels[self.axis] += change / self.size[self.axis]
        pose = estimate.pose + np.r_[change * np.subtract(*self.directions), np.zeros(3)]
        return Estimate(interpolate(estimate.shift, voxels) + change, pose, estimate.gain)

    def _sampled(
        self, index: int, turn: np.ndarray, move: np.ndarray, shift: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        grid = self.images[index].grid
        to_voxels = np.linalg.inv(grid.affine[:3, :3])
        matrix = np.column_stack([to_voxels @ turn, to_voxels @ self.directions[index]])
        voxels = np.tensordot(matrix.astype("f4"), np.concatenate([self.points, shift[None]]), 1)
        voxels += grid.to_voxels(self.centre + move).astype("f4")[:, None, None, None]
        last = np.array(grid.shape, np.float32)[:, None, None, None] - 1
        inside = (1 + 2 * np.minimum(voxels, last - voxels).min(axis=0)).clip(0, 1)
        return interpolate(self.splines[index], voxels, order=3), inside

    def _step(
        self, estimate: Estimate, views: Views, weights: np.ndarray, roughness: sparse.dia_array
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """One Gauss-Newton step: changes of the shift (X, Y, Z) in mm, pose (6,) and log gain.

        It lowers the difference of the corrected opposite images in ``views``, times ``weights``
        (X, Y, Z), plus the penalty dᵀRd on the shift d, where R is ``roughness``. The pose is a
        translation in mm, and a rotation vector in radians times 70 mm.
        """
        slopes = np.tensordot(
            np.linalg.inv(self.frame).T.astype("f4"), np.gradient(views.partner, *self.size), 1
        )
        turns = np.cross(self.points, slopes, axis=0) / _HEAD_RADIUS
        # A move along the axis is the field's own offset.
        across = np.delete(self.frame, self.axis, axis=1).astype("f4")
        columns = np.concatenate([np.tensordot(across.T, slopes, 1), turns, views.partner[None]])
        dense = -(weights * columns).reshape(6, -1)
        field = (
            sparse.diags_array(weights.ravel())
            @ _derivative(self.grid, self.axis)
            @ sparse.diags_array(views.moved.ravel())
        )
        residual = (weights * (views.own - views.partner)).ravel()
        block = (field.T @ field + roughness).todia()
        coupling = field.T @ dense.T
        inverse = np.linalg.pinv(dense @ dense.T, hermitian=True)
        # The pose and the gain are eliminated, which leaves their Schur complement.
        descent = coupling @ (inverse @ (dense @ residual)) - field.T @ residual
        descent -= roughness @ estimate.shift.ravel()
        normal = LinearOperator(
            block.shape, lambda x: block @ x - coupling @ (inverse @ (x @ coupling)), dtype="f4"
        )
        jacobi = sparse.diags_array(1 / block.diagonal())
        change = cg(normal, descent, rtol=1e-2, maxiter=_CONJUGATE_STEPS, M=jacobi)[0]
        rest = -inverse @ (dense @ residual + change @ coupling)
        return change.reshape(self.grid.shape), np.r_[across @ rest[:2], rest[2:5]], float(rest[5])


def _cost(
    views: Views, weights: np.ndarray, shift: np.ndarray, roughness: sparse.dia_array
) -> float:
    misfit = np.sum((weights * (views.own - views.partner)) ** 2, dtype=float)
    return float(misfit + np.sum(shift.ravel() * (roughness @ shift.ravel()), dtype=float))


def _on_axis(matrix: np.ndarray, shape: tuple[int, ...], axis: int) -> sparse.dia_array:
    """The sparse operator that applies a square ``matrix`` along one ``axis`` of an image.

    It acts on images of this ``shape``, flattened in C order.
    """
    before, after = (sparse.eye_array(int(np.prod(n))) for n in (shape[:axis], shape[axis + 1 :]))
    product = sparse.kron(before, sparse.kron(sparse.csr_array(matrix), after, "csr"), "csr")
    return product.astype("f4").todia()


def _derivative(grid: Grid, axis: int) -> sparse.dia_array:
    matrix = np.gradient(np.eye(grid.shape[axis]), grid.voxel_size[axis], axis=0)
    return _on_axis(matrix, grid.shape, axis)


def _roughness(grid: Grid) -> sparse.dia_array:
    """The sparse matrix R that penalises a rough shift d: dᵀRd = Σ α·|∇d|² + β·(∇²d)².

    d is in mm on ``grid``, flattened in C order. α and β are fixed weights of stiffness and
    bending.
    """
    sides = zip(grid.shape, grid.voxel_size, strict=True)
    steps = (np.diff(np.eye(length), axis=0) / size for length, size in sides)
    laplacian: sparse.dia_array = sum(
        _on_axis(step.T @ step, grid.shape, axis) for axis, step in enumerate(steps)
    )
    return (_STIFFNESS * laplacian + _BENDING * (laplacian @ laplacian)).todia()
