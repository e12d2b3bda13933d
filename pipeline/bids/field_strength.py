"""Telling an ultra-low-field scan from its sidecar."""

import re
from collections.abc import Mapping
from typing import Any

from ...algorithms.methods import Choice

#: Tesla. The conventional upper end of ultra-low field.
ULTRA_LOW_LIMIT = 0.1
#: The proton's gyromagnetic ratio over 2π.
PROTON_MHZ_PER_TESLA = 42.577
#: Tesla, chosen by hand. No human scanner is stronger, so a larger number is in another unit.
_STRONGEST = 15.0


def detect_field(metadata: Mapping[str, Any]) -> Choice:
    """Classify a scanner from its sidecar as ``ulf`` (below 0.1 T) or ``high``, with the reason.

    ImagingFrequency is trusted first, as Hyperfine sidecars can give 0.006 T for the 64 mT magnet.
    Without any evidence, ``high`` is assumed.
    """
    frequency = _number(metadata.get("ImagingFrequency"))
    strength = _number(metadata.get("MagneticFieldStrength"))
    if 0 < frequency < _STRONGEST * PROTON_MHZ_PER_TESLA:
        tesla = frequency / PROTON_MHZ_PER_TESLA
        return _classified(
            tesla, f"the imaging frequency of {frequency:.4g} MHz means {tesla:.2g} T"
        )
    if "hyperfine" in str(metadata.get("Manufacturer")).lower():
        return Choice("ulf", "the manufacturer is Hyperfine")
    if 0 < strength < _STRONGEST:
        return _classified(strength, f"the sidecar gives {strength:g} T")
    return Choice("high", ASSUMED)


ASSUMED = "assumed, as no sidecar gives it in tesla; pass --field-strength ulf if that is wrong"


def _classified(tesla: float, reason: str) -> Choice:
    return Choice("ulf" if tesla < ULTRA_LOW_LIMIT else "high", reason)


def _number(value: Any) -> float:
    """A sidecar's field strength in T or frequency in MHz, or 0 if it cannot be parsed.

    ``value`` is a number, or text such as ``"3T"`` or ``"64 mT"``.
    """
    match = re.fullmatch(r"\s*(\d*\.?\d+(?:e[-+]?\d+)?)\s*(mT|T|MHz)?\s*", str(value))
    return float(match[1]) / (1000 if match[2] == "mT" else 1) if match else 0.0
