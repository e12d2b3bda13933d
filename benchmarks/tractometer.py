"""Tractometer scores on the ISBI 2013 phantom, for each FOD model and tracker.

python -m benchmarks.tractometer [MODEL ...]
"""

import sys
from collections.abc import Iterator

from scipy import ndimage

from testbed.coils import coil_noise
from testbed.isbi import IsbiPhantom
from testbed.tractometer import TrueBundle, tractometer
from ulfdmri.algorithms.dwi.protocol import Protocol
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.fod.methods import FOD
from ulfdmri.algorithms.fod.options import FodOptions
from ulfdmri.algorithms.simulate.protocols import shell_gradients
from ulfdmri.algorithms.tracts.field import fibre_field
from ulfdmri.algorithms.tracts.methods import TRACKERS

from .common import data_folder, print_table

STREAMLINES = 10_000
SNR = 20
#: The directions on each shell, and the b-values.
ONE_SHELL, THREE_SHELLS = (64, 3000), (30, 1000, 2000, 3000)


def rows(
    models: list[str], protocol: tuple[int, ...], heading: str
) -> Iterator[dict[str, object]]:
    phantom = IsbiPhantom.read(data_folder() / "phantom" / "isbi2013_geometry.json")
    truth = [
        TrueBundle(bundle.centre_line, bundle.radius, phantom.bundle_mask(bundle))
        for bundle in phantom.bundles
    ]
    gradients = shell_gradients(*protocol)
    noisy = coil_noise(phantom.signal(gradients), 1 / SNR).matched_filter
    scan = Scan(noisy, phantom.grid.affine, gradients)
    # The phantom's grey matter is brighter than any brain's, so every model gets the true outline.
    white = phantom.wm > 0.25
    fitted = ndimage.binary_dilation(white) | (phantom.csf > 0.9)
    for name in models:
        model = FOD.methods[name]
        if obstacle := model.obstacle(Protocol(scan.grid, gradients, ultra_low_field=False)):
            print(f"{name} is left out: {obstacle}", file=sys.stderr)
            continue
        field = fibre_field(model(scan, fitted, FodOptions()).wm, scan.grid, white)
        for tracking, tracker in TRACKERS.items():
            score = tractometer(tracker(field).whole_brain(STREAMLINES), truth, scan.grid)
            yield {
                heading: name,
                "Tracker": tracking,
                f"Valid bundles (of {len(truth)})": score.valid_bundles,
                "Invalid bundles": score.invalid_bundles,
                "Valid streamlines": f"{score.valid:.0%}",
                "Invalid streamlines": f"{score.invalid:.0%}",
                "Overlap": f"{score.overlap:.0%}",
                "Overreach": f"{score.overreach:.1%}",
            }


if __name__ == "__main__":
    print_table(rows(sys.argv[1:] or list(FOD.methods), ONE_SHELL, "Model"))
    print_table(rows(sys.argv[1:] or ["msmt", "rumba", "rumba-tv"], THREE_SHELLS, "Three shells"))
