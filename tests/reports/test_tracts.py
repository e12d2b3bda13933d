import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg

from tubes import line
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.reports.tracts import bundles_figure

GRID = Grid.centred((30, 30, 30), 4.0)


def test_a_left_upright_bundle_is_blue_and_on_the_left():
    brain = np.linalg.norm(GRID.points(), axis=-1) < 55
    bundles = {"Rod L": [line((-30, 20, 0), (-30, 20, 40))], "Rod R": []}
    figure = bundles_figure(bundles, brain, GRID)
    (canvas := FigureCanvasAgg(figure)).draw()
    image = np.asarray(canvas.buffer_rgba())[::-1]
    side = image.shape[1] // 6
    rows, columns = np.nonzero((image[..., 2] > 100) & (image[..., 0] == 0))
    # The front is on the left of the first panel, and the subject's left on that of the second.
    assert set(columns // side) == {0, 1}
    assert np.all(columns % side < side / 2)
    assert rows.min() >= side // 2 - 1
    assert {"Rod L (1)", "Rod R (not tracked)"} <= {text.get_text() for text in figure.texts}
