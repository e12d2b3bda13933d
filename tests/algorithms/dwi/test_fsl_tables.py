import warnings

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from testbed.oblique_phantom import AXIS_ORDERS, FIBRE, beside, fsl_vectors, phantom, store
from ulfdmri.algorithms.dwi.files import NoWeightedVolume, read_scan, write_scan
from ulfdmri.algorithms.dwi.fsl_tables import fsl_to_world, read_table, world_gradients
from ulfdmri.algorithms.dwi.gradients import Gradients
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.spheres import axis_angle
from ulfdmri.algorithms.dwi.tensor import fit_tensor
from ulfdmri.algorithms.errors import InputError, ScanWarning

SCAN = phantom()[0]
BVALS, VECTORS = SCAN.gradients.bvals, fsl_vectors(SCAN.gradients.directions, SCAN.affine)


@pytest.fixture
def image(tmp_path):
    return store(SCAN, tmp_path / "dwi.nii")


def rewrite(image, bvals=BVALS, vectors=VECTORS):
    np.savetxt(beside(image, ".bval"), np.atleast_2d(bvals))
    np.savetxt(beside(image, ".bvec"), vectors)
    return image


def assert_same(image):
    with warnings.catch_warnings(action="error", category=ScanWarning):
        gradients = read_scan(image).gradients
    np.testing.assert_allclose(gradients.bvals, BVALS)
    np.testing.assert_allclose(gradients.directions, SCAN.gradients.directions, atol=1e-5)


@pytest.mark.parametrize("tilted", [False, True])
def test_every_axis_order_gives_the_same_world_direction(tmp_path, tilted):
    for order in AXIS_ORDERS:
        scan = read_scan(store(phantom(tilted=tilted)[0], tmp_path / "dwi.nii", order))
        centre = np.zeros(scan.grid.shape, bool)
        centre[11:13, 11:13, 11:13] = True
        assert axis_angle(fit_tensor(scan, centre).v1[centre], FIBRE).max() < 0.1


@pytest.mark.parametrize("order", AXIS_ORDERS[::7])
def test_mrtrix_reads_the_directions_that_we_write(tmp_path, mrtrix, order):
    scan = read_scan(store(phantom(tilted=True)[0], tmp_path / "in.nii", order))
    write_scan(scan, tmp_path / "out.nii.gz")
    table = ["-fslgrad", tmp_path / "out.bvec", tmp_path / "out.bval"]
    mrtrix("mrinfo", tmp_path / "out.nii.gz", *table, "-export_grad_mrtrix", tmp_path / "grad")
    theirs = np.loadtxt(tmp_path / "grad")[:, :3]
    np.testing.assert_allclose(theirs, SCAN.gradients.directions, atol=1e-4)


@given(
    st.integers(0, 10**6),
    st.lists(st.sampled_from([-3.0, -1.0, 0.8, 5.0]), min_size=3, max_size=3),
)
def test_frame_inverts_the_bids_rule(seed, steps):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.random(rng=seed).as_matrix() * steps
    np.testing.assert_allclose(
        fsl_to_world(affine) @ fsl_vectors(FIBRE[None], affine)[:, 0], FIBRE
    )


@given(
    transposed=st.booleans(),
    separator=st.sampled_from([" ", "\t", ",", ", ", ";", "   "]),
    newline=st.sampled_from(["\n", "\r\n", "\r", " \n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]),
    style=st.sampled_from([".7f", ".7e", "+.7E"]),
)
def test_tables_as_people_save_them(
    tmp_path_factory, transposed, separator, newline, encoding, style
):
    image = store(SCAN, tmp_path_factory.mktemp("table") / "dwi.nii")
    for extension, table in ((".bval", BVALS[None]), (".bvec", VECTORS)):
        rows = table.T if transposed else table
        text = "".join(separator.join(format(x, style) for x in row) + newline for row in rows)
        beside(image, extension).write_bytes(text.encode(encoding))
    assert_same(image)


@pytest.mark.parametrize("b", [1.29, 5, 20])
@pytest.mark.parametrize("component", [0, np.nan, 0.577])
def test_a_small_b_value_is_a_b0(image, b, component):
    assert_same(rewrite(image, np.where(BVALS, BVALS, b), np.where(BVALS, VECTORS, component)))


def test_scattered_b_values_are_one_shell(image):
    scattered = BVALS * np.resize([0.995, 1.005], len(BVALS))
    shells = read_scan(rewrite(image, scattered)).gradients.shells
    assert {b: list(volumes) for b, volumes in shells.items()} == {1000: list(range(1, 13))}


def test_vectors_slightly_off_unit_length(image):
    assert_same(rewrite(image, vectors=VECTORS * 1.01))


def test_vectors_far_off_unit_length_are_named(image):
    with pytest.warns(ScanWarning, match=r"volume 3 .* scaled to length 1"):
        scan = read_scan(rewrite(image, vectors=VECTORS * np.where(np.arange(13) == 3, 0.5, 1)))
    np.testing.assert_allclose(scan.gradients.directions, SCAN.gradients.directions, atol=1e-6)


def test_an_appended_trace_volume_is_dropped(tmp_path):
    image = store(SCAN.select([*range(13), 1]), tmp_path / "dwi.nii")
    rewrite(image, [*BVALS, 1000], np.column_stack([VECTORS, np.zeros(3)]))
    with pytest.warns(ScanWarning, match="dropped trace volume 13"):
        np.testing.assert_array_equal(read_scan(image).data, SCAN.data)


def test_a_series_of_trace_volumes_alone_is_kept(tmp_path):
    trace = Scan(SCAN.data[..., :2], SCAN.affine, Gradients([0, 900], np.zeros((2, 3))))
    gradients = read_scan(store(trace, tmp_path / "dwi.nii")).gradients
    assert (list(gradients.bvals), gradients.direction_count) == ([0, 900], 0)


@pytest.mark.parametrize(
    ("bvals", "vectors", "message"),
    [
        (BVALS[:12], VECTORS[:, :11], "13 volumes, 12 b-values, and 11 vectors"),
        (np.full(13, 1000), np.where(BVALS, VECTORS, 0.577), "no b0 volume"),
        (
            BVALS,
            np.where(np.arange(13) == 4, np.nan, VECTORS),
            "not a number for weighted volume 4",
        ),
        (BVALS * 1e6, VECTORS, "s/mm²"),
        (BVALS, VECTORS[:2], "2 rows of 13"),
    ],
)
def test_unusable_tables_are_refused(image, bvals, vectors, message):
    with pytest.raises(InputError, match=rf"dwi\.bv.*{message}"):
        read_scan(rewrite(image, bvals, vectors))


def test_a_series_of_b0_volumes_is_told_apart(image):
    with pytest.raises(NoWeightedVolume):
        read_scan(rewrite(image, BVALS * 0))


def test_decimal_commas_are_never_misread(image):
    table = beside(image, ".bvec")
    table.write_text(table.read_text().replace(".", ","))
    with pytest.raises(InputError, match=r"dwi\.bvec"):
        read_scan(image)


_CONTENT = st.binary(max_size=40) | st.text("0123456789.e-+naif ,\n", max_size=40).map(str.encode)


@given(_CONTENT, _CONTENT)
@example(b"0 1000", b"0 1e308\n0 1e308\n0 0")
@example(b"0 1000 1000", b"0 1 1e-200\n0 0 0\n0 0 0")
@example(b"nan", b"\xff\xfe\x00")
def test_any_content_gives_a_valid_table_or_a_refusal(tmp_path_factory, bval, bvec):
    folder = tmp_path_factory.mktemp("fuzz")
    (folder / "bval").write_bytes(bval)
    (folder / "bvec").write_bytes(bvec)
    try:
        with warnings.catch_warnings(action="ignore", category=ScanWarning):
            gradients, _ = world_gradients(
                *read_table(folder / "bval", folder / "bvec"), np.eye(4), folder
            )
    except InputError as error:
        assert str(folder) in str(error)
    else:
        assert np.isfinite(gradients.bvals).all() and np.isfinite(gradients.directions).all()
