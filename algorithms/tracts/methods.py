"""The ways to follow fibres.

Each is called as ``method(field)`` with a `field.FibreField`, and returns a `tracker.Tracker`.
"""

from ..methods import Method

_TOURNIER = (
    "Tournier JD, Calamante F, Connelly A (2012). MRtrix: diffusion tractography in crossing "
    "fiber regions. Int J Imaging Syst Technol 22:53-66."
)
TRACKERS: dict[str, Method] = {
    "probabilistic": Method(
        "tracts.tracker:probabilistic",
        "Streamlines were seeded in white matter and followed by drawing each step from the "
        "sharpened FOD (Tournier 2012), until they reached grey matter or fluid.",
        (_TOURNIER,),
    ),
    "deterministic": Method(
        "tracts.tracker:deterministic",
        "Streamlines were seeded in white matter and followed along the FOD's maximum (Tournier "
        "2012), until they reached grey matter or fluid.",
        (_TOURNIER,),
    ),
}

#: The file formats of tractograms, by extension.
FORMATS = ("trx", "tck", "trk")

#: Of a whole-brain tractogram that is only looked at.
USUAL_STREAMLINES = 20_000
#: The most that may be asked for. They take some 200 GB of memory, and hours.
MOST_STREAMLINES = 100_000_000
#: Streamlines for each pair of regions, and the fewest and the most in all. From
#: benchmarks/connectome.py.
_PER_PAIR, _FEWEST, _MOST = 45, 100_000, 2_000_000


def streamlines_needed(regions: int) -> int:
    """The number of streamlines to track for a connectome with this number of ``regions``.

    It is about 45 for each pair of regions, from 100,000 to 2,000,000 in all. Chance then moves
    the connectome far less than a second scan does.
    """
    return min(max(round(_PER_PAIR * regions * (regions - 1) // 2, -4), _FEWEST), _MOST)
