import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.nifti import write_image
from ulfdmri.algorithms.errors import InputError
from ulfdmri.algorithms.tracts.definitions import SHIPPED, definition_files, load_definitions

GRID = Grid.centred((41, 41, 41), 1.0)
BALL = "through = [{ centre = [20, 0, 0], radius = 5 }]"


def load(folder, text, encoding="utf-8"):
    (folder / "own.toml").write_bytes(text.encode(encoding))
    return load_definitions(folder / "own.toml")


def touches(region, *points):
    return region.touches(np.array(points, float), 0).tolist()


def write_rod(path, value=1.0):
    x, y, z = np.moveaxis(GRID.points(), -1, 0)
    write_image(path, value * ((x == -10) & (np.abs(y) <= 15) & (z == 0)), GRID.affine)


def test_shipped_pairs_are_mirror_images():
    definitions = {bundle.label: bundle for bundle in load_definitions()}
    assert len(definitions) == 24
    capsule = [23, -17, 6], [-23, -17, 6]
    assert touches(definitions["CorticospinalTract R"].through[1], *capsule) == [True, False]
    assert touches(definitions["CorticospinalTract L"].through[1], *capsule) == [False, True]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_every_kind_of_region_is_read_as_windows_saves_it(tmp_path, encoding):
    write_rod(tmp_path / "rod.nii.gz")
    lines = "[[bundle]]", 'name = "A"', BALL, "avoid = { y = [9, -inf] }"
    text = "\r\n".join([*lines, 'within = [{ mask = "rod.nii.gz" }]'])
    (bundle,) = load(tmp_path, text, encoding)
    assert touches(bundle.through[0], [23, 3, 0], [24, 4, 0]) == [True, False]
    assert touches(bundle.avoid[0], [70, -90, 3], [0, 10, 0]) == [True, False]
    assert touches(bundle.within[0], [-10.4, 15, 0], [10, 15, 0]) == [True, False]
    source = tmp_path / "own.toml"
    assert [path.name for path in definition_files(source, load_definitions(source))] == [
        "own.toml",
        "rod.nii.gz",
    ]


def test_masks_are_named_by_their_files(tmp_path):
    write_rod(tmp_path / "CST_left.nii.gz")
    write_rod(tmp_path / "CC_1.nii", value=255.0)
    assert [bundle.label for bundle in load_definitions(tmp_path)] == ["CC1", "CST L"]
    assert load_definitions(tmp_path / "CC_1.nii")[0].min_length == 15


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (BALL, "name is missing"),
        (f'name = "../A"\n{BALL}', "BIDS label"),
        (f'name = "wholebrain"\n{BALL}', "whole-brain"),
        ('name = "A"', "no region to seed"),
        ('name = "A"\ninclude = []', "'include' is unknown"),
        ('name = "A"\nends = [{ x = [0, 1] }]', "two regions"),
        ('name = "A"\nthrough = [{ x = [0, nan] }]', "not a region"),
        ('name = "A"\nthrough = [{ centre = [0, 0, 0], radius = -1 }]', "not a region"),
        ('name = "A"\nthrough = [{ centre = [90, 126, 72], radius = 5 }]', "outside"),
        ('name = "A"\nthrough = [{ y = [120, 130] }]', "outside"),
        ('name = "A"\nthrough = [{ mask = "absent.nii" }]', "no such file"),
        (f'name = "A"\nhemisphere = "L"\n{BALL}', "other side"),
        (f'name = "A"\n{BALL}\n[[bundle]]\nname = "a"\n{BALL}', "2 bundles are named"),
        ("name = A", "line 2"),
    ],
)
def test_mistakes_are_named(tmp_path, body, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, f"[[bundle]]\n{body}")


def test_unusable_masks_are_refused(tmp_path):
    with pytest.raises(InputError, match="no bundle"):
        load_definitions(tmp_path)
    for values, message in (0.0, "empty"), (np.linspace(1, 2, 41)[:, None], "map or an atlas"):
        write_rod(tmp_path / "rod.nii", values)
        with pytest.raises(InputError, match=message):
            load_definitions(tmp_path)


@given(st.integers(500, 3000), st.integers(0, 12), st.text('[]{}=,"-.09xinf\n ', max_size=4))
def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path_factory, start, cut, typed):
    text = SHIPPED.read_text()
    try:
        definitions = load(
            tmp_path_factory.mktemp("toml"), text[:start] + typed + text[start + cut :]
        )
    except InputError as error:
        assert "own.toml" in str(error)
    else:
        assert len(definitions) in (23, 24)
