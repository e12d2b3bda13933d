"""In a brain of one fibre, a density follows the b0's texture, and a share of the b0 does not."""

import numpy as np
import pytest

from testbed.oblique_phantom import PLAIN, add_scan, phantom
from ulfdmri.algorithms.dwi.nifti import read_image
from ulfdmri.pipeline.cli.app import main
from ulfdmri.pipeline.cli.tool import main as tool


def by_app(folder, image, scale):
    flags = [*PLAIN, "--stop-after", "fod", "--fod-scale", scale]
    assert main([folder / "bids", folder / "out", "participant", *flags]) == 0
    return folder / "out/sub-01/dwi/sub-01_model-csd_param-wm_dwimap.nii.gz"


def by_tool(folder, image, scale):
    assert tool(["fod", image, folder / "fod.nii", "--fod-scale", scale]) == 0
    return folder / "fod.nii"


@pytest.mark.parametrize(
    ("command", "scale"), [(by_app, "density"), (by_tool, "density"), (by_tool, "signal")]
)
def test_only_a_density_follows_the_b0(tmp_path, command, scale):
    scan, mask = phantom()
    amount = read_image(command(tmp_path, add_scan(tmp_path / "bids"), scale))[0][..., 0]
    inside = mask & (amount > 0)
    slope = np.polyfit(np.log(scan.mean_b0[inside]), np.log(amount[inside]), 1)[0]
    assert slope > 0.5 if scale == "density" else abs(slope) < 0.05
