import numpy as np

from testbed.oblique_phantom import phantom
from ulfdmri.algorithms.dwi.gradients import Gradients
from ulfdmri.algorithms.dwi.spheres import hemisphere
from ulfdmri.algorithms.dwi.tensor import fit_tensor
from ulfdmri.algorithms.superres.angular import by_harmonics, default_table, predicted_volumes


def test_the_default_table_keeps_shells_that_cannot_gain():
    counts = {500: 3, 1000: 12, 2000: 90}
    bvals = np.r_[0, np.repeat(list(counts), list(counts.values()))]
    scanned = Gradients(bvals, np.vstack([np.zeros(3), *map(hemisphere, counts.values())]))
    table = default_table(scanned)
    assert {b: len(shell) for b, shell in table.shells.items()} == {500: 3, 1000: 60, 2000: 90}
    assert set(table.bvals[predicted_volumes(scanned, table)]) == {1000}


def test_a_nearby_b_value_is_decayed_to_and_not_relabelled():
    scan, mask = phantom(30)
    table = Gradients(1.07 * scan.gradients.bvals, scan.gradients.directions)
    before, after = (fit_tensor(s, mask).md[mask] for s in (scan, by_harmonics(scan, mask, table)))
    np.testing.assert_allclose(after, before, rtol=0.02)
