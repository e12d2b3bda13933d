"""Numbers in a table that stand for a missing value, or are slips of the hand."""

import re

import numpy as np

# These values were chosen by hand.
#: A code lies beyond the other values by this share of their range.
_CODE_GAP = 0.5
#: Any number is a slip if it lies beyond the middle 80% of the values by this many times their
#: range.
_WILD_GAP, _LEAST_VALUES = 8.0, 8


def plain_codes(values: np.ndarray) -> np.ndarray:
    """A mask (N,) of a table column's values (N,) that can only be missing-value codes.

    They look like codes, are unlike the column's other values, and are too extreme to be measured,
    such as 999, or an age of −9. An age of 99 or a change of −1 is not marked.
    """
    alike = like_codes(values)
    rest = values[np.isfinite(values) & ~alike]
    low = -99 if (rest < 0).any() else -9
    return alike & ((values <= low) | (values >= np.max(rest, initial=777)))


def like_codes(values: np.ndarray) -> np.ndarray:
    """A mask (N,) of a table column's values (N,) that look like missing-value codes.

    Numbers such as 999, 99 and −1 are marked only if they lie far beyond the column's other
    values, or are negative where those are not.
    """
    shaped = np.array(
        [
            bool(re.fullmatch(r"-1|-?9|-?(99+|999+[78]|888+|777+)(\.9+)?", f"{v:.10g}"))
            for v in values
        ],
        bool,
    )
    rest = values[~shaped & np.isfinite(values)]
    if len(rest) < 3 or (not np.ptp(rest) and shaped.sum() > len(rest) / 3):
        return np.zeros(len(values), bool)
    gap = _CODE_GAP * np.ptp(rest)
    kinds = len(np.unique(rest))
    beyond = (values > rest.max() + gap) | (values < rest.min() - gap)
    # Small numbers are also counts, and the levels of a contrast.
    beyond = np.where(values == 9, beyond & (kinds <= 3 or rest.max() < 2), beyond)
    negative = (values < 0) & (rest.min() >= 0)
    return shaped & np.where(values == -1, negative & (kinds > 3), beyond | negative)


def wild_values(values: np.ndarray) -> np.ndarray:
    """A mask (N,) of the gross outliers among a table column's values (N,).

    They lie beyond the middle 80% of the values by over 8 times its range. Nothing is marked among
    fewer than 8 finite values.
    """
    known = np.sort(values[np.isfinite(values)])
    if len(known) < _LEAST_VALUES:
        return np.zeros(len(values), bool)
    skipped = max(len(known) // 10, 1)
    low, high = known[skipped], known[-1 - skipped]
    gap = _WILD_GAP * (high - low) or np.inf
    return (values < low - gap) | (values > high + gap)
