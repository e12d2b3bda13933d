"""Working on the volumes of a series, whose values lie interleaved in memory."""

from collections.abc import Callable, Iterator

import numpy as np

from .threads import thread_map

#: So many float32 values fill a cache line. Taking one volume reads as much memory as taking
#: these.
_AT_ONCE = 16


def batches(count: int) -> Iterator[slice]:
    """Slices that divide ``count`` volumes into the batches that are fastest to copy."""
    return (slice(first, min(first + _AT_ONCE, count)) for first in range(0, count, _AT_ONCE))


def copy_by_planes(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Fill ``target`` (X, Y, Z, N) from a ``source`` in another order, far faster than at once."""
    for y in range(source.shape[1]):
        target[:, y] = source[:, y]
    return target


def map_volumes(
    function: Callable[[np.ndarray, int], np.ndarray],
    data: np.ndarray,
    shape: tuple[int, ...] | None = None,
) -> np.ndarray:
    """A series (X, Y, Z, N) of a function's results for each volume (X, Y, Z) and its index.

    The function runs on the allowed threads.

    ``shape`` is that of the function's results, if it is not the volumes' own.
    """
    result = np.empty((*(shape or data.shape[:3]), data.shape[3]), data.dtype)
    for batch in batches(data.shape[3]):
        pairs = zip(separated(data[..., batch]), range(batch.start, batch.stop), strict=True)
        done = np.array(thread_map(lambda pair: function(*pair), pairs))
        copy_by_planes(np.moveaxis(done, 0, 3), result[..., batch])
    return result


def separated(data: np.ndarray) -> np.ndarray:
    """A contiguous copy (N, X, Y, Z) of a series (X, Y, Z, N)."""
    volumes = np.empty(np.roll(data.shape, 1), data.dtype)
    copy_by_planes(data, np.moveaxis(volumes, 0, 3))
    return volumes
