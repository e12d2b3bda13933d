"""Working on the volumes of a series, whose values lie interleaved in memory."""

from collections.abc import Callable, Iterator

import numpy as np

from .threads import thread_map

#: So many float32 values fill a cache line. Taking one volume reads as much memory as taking
#: these.
_AT_ONCE = 16


def batches(count: int) -> Iterator[slice]:
    """Slices that divide ``count`` volumes into batches of up to 16, which are fastest to copy."""
    return (slice(first, min(first + _AT_ONCE, count)) for first in range(0, count, _AT_ONCE))


def copy_by_planes(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Copy ``source`` into ``target`` (X, Y, Z, N) one Y plane at a time, and return ``target``.

    That is far faster than one assignment when their memory layouts differ.
    """
    for y in range(source.shape[1]):
        target[:, y] = source[:, y]
    return target


def map_volumes(
    function: Callable[[np.ndarray, int], np.ndarray],
    data: np.ndarray,
    shape: tuple[int, ...] | None = None,
) -> np.ndarray:
    """The series made by calling ``function(volume, index)`` on each volume of (X, Y, Z, N) data.

    The calls run in threads. ``shape`` is that of one result, if it is not the volumes' own.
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
