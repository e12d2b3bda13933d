import numpy as np
import pytest

from ulfdmri.algorithms.bias.cohort import AtlasStatistics, subject_statistics
from ulfdmri.algorithms.bias.population import Population
from ulfdmri.algorithms.bias.priors import fit_atlas
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.spheres import axis_angle, normalised

SHAPE = (6, 6, 6)
TISSUES = np.broadcast_to([0.6, 0.3, 0.1], (*SHAPE, 3))
AXIS = normalised(np.array([1.0, 2.0, 3.0]))
POPULATION = Population(
    Grid.centred(SHAPE, 3.0), TISSUES, np.full(SHAPE, 0.2), np.zeros((*SHAPE, 3, 3))
)


def head(rng, concentration):
    """FA ~ Beta(8, 12), and directions drawn from a Watson density by rejection."""
    fa = rng.beta(8, 12, (*SHAPE, 1))
    axes = normalised(rng.standard_normal((4000, 3)))
    kept = rng.random(len(axes)) < np.exp(concentration * ((axes @ AXIS) ** 2 - 1))
    v1 = axes[kept][: fa.size].reshape(*SHAPE, 3)
    scatter = (fa * v1)[..., None] * v1[..., None, :]
    return AtlasStatistics(np.ones(SHAPE), TISSUES, TISSUES * fa, TISSUES * fa**2, scatter)


def test_a_large_cohort_gives_its_own_distributions():
    rng = np.random.default_rng(0)
    atlas = fit_atlas((head(rng, 6) for _ in range(150)), POPULATION)
    assert np.allclose(atlas.tissues, TISSUES)
    assert atlas.alpha.mean() == pytest.approx(8, rel=0.05)
    assert atlas.beta.mean() == pytest.approx(12, rel=0.05)
    assert axis_angle(atlas.direction, AXIS).mean() < 3
    assert np.mean(atlas.concentration * atlas.fa) == pytest.approx(6, rel=0.05)


def test_a_few_heads_that_disagree_give_no_confidence():
    rng = np.random.default_rng(0)
    atlas = fit_atlas((head(rng, 0) for _ in range(3)), POPULATION)
    assert np.mean(atlas.concentration * atlas.fa) < 0.5


def test_repeats_count_once_and_are_mirrored():
    scan = head(np.random.default_rng(0), 6)
    once, thrice = subject_statistics([scan]), subject_statistics([scan] * 3)
    assert all(np.allclose(a, b) for a, b in zip(once.maps, thrice.maps, strict=True))
    mirror = np.diag([-1, 1, 1])
    expected = (scan.scatter[0] + mirror @ scan.scatter[-1] @ mirror) / 2
    assert np.allclose(once.scatter[0], expected)
