"""The parts of an image that a network sees: random patches, and tiles that cover it."""

from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from nibabel import orientations

from ..dwi.grids import Grid, bounding_box

#: Along one axis, the parts of a `Tile`.
_Span = tuple[np.ndarray, slice, slice]


@dataclass(frozen=True, eq=False)
class RasCrop:
    """A crop of images to the bounding box of a mask (X, Y, Z), with the axes put in RAS order.

    A network then sees the same array however the image on ``grid`` is stored.
    """

    grid: Grid
    mask: np.ndarray

    def crop(self, image: np.ndarray) -> np.ndarray:
        """An image (X, Y, Z, ...) cropped to the mask's box, with its axes in RAS order.

        Vectors in it are not rotated.
        """
        turn = orientations.io_orientation(self.grid.affine)
        return orientations.apply_orientation(image[bounding_box(self.mask)], turn)

    def uncrop(self, image: np.ndarray) -> np.ndarray:
        """A cropped image in RAS order, put back on the whole grid (X, Y, Z, ...), 0 elsewhere.

        The axes return to the grid's own order.
        """
        turn = orientations.ornt_transform(
            orientations.axcodes2ornt("RAS"), orientations.io_orientation(self.grid.affine)
        )
        whole = np.zeros((*self.mask.shape, *image.shape[3:]), image.dtype)
        whole[bounding_box(self.mask)] = orientations.apply_orientation(image, turn)
        return whole


@dataclass(frozen=True, eq=False)
class Tile:
    """One tile of an image, as the indices by which a network works on it.

    The network sees ``image[seen]``. The ``core`` of its result goes to ``result[given]``.
    """

    seen: tuple[np.ndarray, ...]
    core: tuple[slice, ...]
    given: tuple[slice, ...]


def tiles(mask: np.ndarray, side: int, halo: int, stride: int = 1) -> list[Tile]:
    """The fewest tiles of about ``side`` voxels that cover a mask (X, Y, Z).

    Each sees ``halo`` voxels or more around its core, and the sides seen are multiples of
    ``stride``.
    """
    spans_of = _fixed_spans if stride > halo else _even_spans
    axes = [spans_of(length, side, halo, stride) for length in mask.shape]
    found = (zip(*spans, strict=True) for spans in product(*axes))
    return [Tile(np.ix_(*seen), core, given) for seen, core, given in found if mask[given].any()]


def _even_spans(length: int, side: int, halo: int, stride: int) -> list[_Span]:
    count = max(-((2 * halo - length) // (side - 2 * halo)), 1)
    margin = -(-halo // stride) * stride
    whole = -(-length // stride) * stride
    spans = []
    # The outer tiles need one margin less, so their cores are longer.
    edges = stride * (np.linspace(margin, whole - margin, count + 1) / stride).round().astype(int)
    edges[[0, -1]] = 0, whole
    for start, stop in pairwise(edges.tolist()):
        first = max(start - margin, 0)
        end = min(stop, length)
        seen = _mirrored(np.arange(first, min(stop + margin, edges[-1])), length)
        spans.append((seen, slice(start - first, end - first), slice(start, end)))
    return spans


def _fixed_spans(length: int, side: int, halo: int, stride: int) -> list[_Span]:
    """Split an axis of ``length`` voxels into overlapping tiles of one size, near ``side``.

    Each span has the indices that the tile sees, the slice of its core within those, and that
    core's slice of the axis. The size is a multiple of ``stride``, but the ``halo`` around the
    core is not rounded up to it, which would multiply a tile's memory.
    """
    side = stride * max(side // stride, 2 * halo // stride + 1)
    spans = []
    for start in range(0, length, side - 2 * halo):
        end = min(start + side - 2 * halo, length)
        seen = _mirrored(start - halo + np.arange(side), length)
        spans.append((seen, slice(halo, halo + end - start), slice(start, end)))
    return spans


def random_patch(
    voxels: np.ndarray, shape: tuple[int, ...], side: int, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """The ``np.ix_`` index of a cube of ``side`` voxels around a random one of ``voxels`` (V, 3).

    The cube is shifted to lie within an image of ``shape``, and mirrored where that is too small.
    """
    starts = np.minimum(rng.choice(voxels) - side // 2, np.subtract(shape[:3], side)).clip(0)
    lines = zip(starts, shape[:3], strict=True)
    return np.ix_(*(_mirrored(start + np.arange(side), length) for start, length in lines))


def patch_position(box: tuple[np.ndarray, ...], shape: tuple[int, ...]) -> np.ndarray:
    """The centre (3,) of a patch, from −½ to ½ across an image of ``shape``.

    ``box`` holds the patch's voxel indices along each axis.
    """
    middle = [(side.mean() + 0.5) / length for side, length in zip(box, shape, strict=True)]
    return np.array(middle) - 0.5


def _mirrored(indices: np.ndarray, length: int) -> np.ndarray:
    folded = indices % (2 * length)
    return np.minimum(folded, 2 * length - 1 - folded)
