"""The brain mask."""

from .brain import brain_mask

__all__ = ["brain_mask"]
