import numpy as np
import pytest
from scipy.spatial import SphericalVoronoi

from ulfdmri.algorithms.fod.shd.healpix_grid import pixel_centres


def points(heights, azimuths):
    z, azimuth = np.array(heights), np.radians(azimuths)
    radius = np.sqrt(1 - z**2)
    return np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), z])


def test_the_base_pixels_lie_in_three_rings_of_four():
    azimuths = [45, 135, 225, 315, 0, 90, 180, 270, 45, 135, 225, 315]
    expected = points(np.repeat([2 / 3, 0, -2 / 3], 4), azimuths)
    np.testing.assert_allclose(pixel_centres(1), expected, atol=1e-14)


@pytest.mark.parametrize(
    ("base", "heights", "azimuths"),
    [
        (0, [1 / 3, 2 / 3, 2 / 3, 11 / 12], [45, 67.5, 22.5, 45]),
        (4, [-1 / 3, 0, 0, 1 / 3], [0, 22.5, -22.5, 0]),
        (11, [-11 / 12, -2 / 3, -2 / 3, -1 / 3], [315, 337.5, 292.5, 315]),
    ],
)
def test_children_come_south_east_west_and_north(base, heights, azimuths):
    children = pixel_centres(2).reshape(12, 4, 3)[base]
    np.testing.assert_allclose(children, points(heights, azimuths), atol=1e-14)


@pytest.mark.parametrize("nside", [1, 2, 4, 8])
def test_children_nest_in_their_parents(nside):
    nearest = (pixel_centres(2 * nside) @ pixel_centres(nside).T).argmax(axis=1)
    np.testing.assert_array_equal(nearest, np.arange(48 * nside**2) // 4)


@pytest.mark.parametrize("nside", [2, 4, 8, 16])
def test_pixels_have_equal_areas(nside):
    centres, area = pixel_centres(nside), 4 * np.pi / (12 * nside**2)
    # Voronoi cells only approximate the pixels, whose edges are not great circles.
    np.testing.assert_allclose(SphericalVoronoi(centres).calculate_areas(), area, rtol=0.12)
    # The cap above a ring of the belt holds exactly the rings above it, and half of that ring.
    heights, counts = np.unique(centres[:, 2].round(12), return_counts=True)
    above, belt = len(centres) - counts.cumsum() + counts / 2, np.abs(heights) < 0.67
    np.testing.assert_allclose(above[belt] * area, 2 * np.pi * (1 - heights[belt]))


@pytest.mark.parametrize("nside", [0, 3, 6])
def test_nside_must_be_a_power_of_two(nside):
    with pytest.raises(ValueError, match="power of 2"):
        pixel_centres(nside)
