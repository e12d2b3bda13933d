"""Separate intensity scales and tissue diffusivity: what is recognised, and what is let pass."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.common import data_folder, print_table
from benchmarks.ulf_test import truth
from ulfdmri.algorithms.dwi.files import read_scan
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.evaluation.diffusivity import tissue_diffusivity
from ulfdmri.algorithms.preprocess.mask import brain_mask
from ulfdmri.algorithms.preprocess.outliers.blocks import Blocks
from ulfdmri.algorithms.preprocess.outliers.scales import separate_scales
from ulfdmri.algorithms.simulate import protocols
from ulfdmri.algorithms.simulate.effects import TYPICAL
from ulfdmri.algorithms.simulate.low_field import whole_head
from ulfdmri.algorithms.simulate.relaxation import low_field_contrast
from ulfdmri.algorithms.simulate.scanner import acquire

PROTOCOLS = {
    "Research": (protocols.ulf_gradients(), protocols.RESEARCH_VOXEL),
    "Clinical, 3 directions": (protocols.clinical_gradients(3), protocols.CLINICAL_VOXEL),
    "Clinical, 1 direction": (protocols.clinical_gradients(1), protocols.CLINICAL_VOXEL),
}


def _recognised(scan: Scan) -> bool:
    return separate_scales(scan, Blocks.of(scan))[0] is not None


def _stretched(scan: Scan) -> Scan:
    low, high = scan.data.min(axis=(0, 1, 2)), scan.data.max(axis=(0, 1, 2))
    return scan.with_data(np.round(4095 * (scan.data - low) / (high - low)))


def _shifted(scan: Scan) -> Scan:
    """Interpolated by half a voxel, so that the ranges no longer agree."""
    return scan.with_data((scan.data + np.roll(scan.data, 1, axis=0)) / 2)


def _row(name: str, scans: list[Scan], masks: list[np.ndarray]) -> dict[str, str]:
    shares = [
        tissue_diffusivity(*pair, "3 T" not in name)[1] for pair in zip(scans, masks, strict=True)
    ]
    exports = list(map(_stretched, scans))
    return {
        "Scans": f"{name}: {len(scans)}",
        "Flagged as they are": str(sum(map(_recognised, scans))),
        "Once stretched": str(sum(map(_recognised, exports))),
        "And then interpolated": str(sum(_recognised(_shifted(each)) for each in exports)),
        "Diffusivity, of an adult's": " ".join(f"{share:.0%}" for share in sorted(shares)),
    }


def rows() -> Iterator[dict[str, str]]:
    paths = [*data_folder().glob("scans/*/dwi/*.gz"), *data_folder().glob("epi/*/dwi/*.gz")]
    scans = list(map(read_scan, sorted(paths)))
    yield _row("Real, 3 T", scans, list(map(brain_mask, scans)))
    heads = [whole_head(truth(), low_field_contrast(), seed) for seed in range(4)]
    cases = [(name, 0.0) for name in PROTOCOLS] + [("Clinical, 3 directions", 0.12)]
    for name, gain in cases:
        table, voxel = PROTOCOLS[name]
        made = [
            acquire(
                head,
                replace(TYPICAL, magnet=seed, snr=snr, shared_gain=gain),
                seed,
                table,
                protocols.isocentre_grid(voxel),
            )
            for seed, (head, snr) in enumerate(zip(heads, (6, 12, 12, 30), strict=True))
        ]
        label = name + ", weighted volumes 13% bright" * bool(gain)
        yield _row(label, [each.scan for each in made], [each.mask for each in made])


if __name__ == "__main__":
    print_table(rows())
