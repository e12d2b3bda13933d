"""A brain that the view cuts has streamlines on the grid's faces, and DIPY refuses any beyond."""

import numpy as np
import pytest
from dipy.io.streamline import load_tractogram

from testbed.oblique_phantom import PLAIN, add_scan, phantom
from testbed.readers import open_everything
from ulfdmri import Scan, run_app


@pytest.mark.parametrize(("extension", "thickness"), [("trx", 1), ("trk", 1.3), ("tck", 1.3)])
def test_tractograms_of_a_tilted_slab_open_in_dipy(tmp_path, extension, thickness):
    whole, box = phantom(20, tilted=True, noise=10)[0], np.s_[0:24, 0:26, 6:17]
    affine = whole.grid.cropped(box).affine @ np.diag([1, 1, thickness, 1])
    image = add_scan(tmp_path / "bids", scan=Scan(whole.data[box], affine, whole.gradients))
    flags = *PLAIN, "--stop-after", "tractography", "--super-resolution", "none", "--nprocs", 1
    command = [tmp_path / "bids", tmp_path / "out", "participant", *flags, "--streamlines", 2000]
    assert run_app([*command, "--tractogram-format", extension]) == 0
    assert open_everything(tmp_path / "out")[f".{extension}"] == 1
    loaded = load_tractogram(str(next((tmp_path / "out").rglob(f"*.{extension}"))), str(image))
    loaded.to_vox()
    assert loaded.streamlines.get_data()[:, 2].max() > 10.49
