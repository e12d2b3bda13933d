import pytest

from ulfdmri.interfaces.preprocessing import CheckGradients, Conform, MaskBrain
from ulfdmri.workflows.wiring import ScanGraph


@pytest.fixture
def begun():
    graph = ScanGraph("code")
    graph.begin_stage("first")
    return graph, graph.add(Conform, "conform", files=(), digest="")


@pytest.mark.parametrize("inputs", [{}, {"scan": None}])
def test_an_input_that_nothing_provides_is_an_error(begun, inputs):
    with pytest.raises(TypeError, match="nothing provides scan to the step mask"):
        begun[0].add(MaskBrain, "mask", **inputs)


def test_a_misspelt_input_is_an_error_even_if_it_is_empty(begun):
    graph, raw = begun
    with pytest.raises(TypeError, match="has no input moton"):
        graph.add(CheckGradients, "check", scan=raw.scan, mask=raw.mask, repair=False, moton=None)


def test_a_step_gets_the_output_that_it_names_and_not_the_latest(begun):
    graph, raw = begun
    graph.add(MaskBrain, "mask", scan=raw.scan)
    graph.begin_stage("second")
    graph.add(CheckGradients, "check", scan=raw.scan, mask=raw.mask, repair=False, rotations=None)
    ((_, _, between_stages),) = graph.workflow._graph.edges(data="connect")
    assert set(between_stages) == {
        ("conform.scan", "check.scan"),
        ("conform.mask", "check.mask"),
        ("mask.record", "check.previous_record"),
    }
