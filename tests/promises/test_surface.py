"""A program that was written against a release keeps working. Additions are allowed."""

import pytest

import ulfdmri
from promises import surface
from promises.bids_drafts import parse
from promises.surface import broken_commands, broken_outputs, broken_python, parameters, released
from ulfdmri.outputs import names


def test_released_command_lines_still_parse():
    assert list(broken_commands(released()["commands"], surface.commands())) == []


def test_long_flags_still_work_with_underscores(capsys):
    with pytest.raises(SystemExit, match="2"):
        ulfdmri.run_app(["bids", "out", "participant", "--fod_model", "other"])
    assert "invalid choice" in capsys.readouterr().err


def test_released_calls_still_work():
    assert list(broken_python(released()["python"], surface.python())) == []


def test_the_table_of_names_still_gives_every_released_name():
    """This covers the files that no run of the suite writes."""
    kinds = [kind for kind in vars(names).values() if isinstance(kind, names.Name)]
    for path in released()["outputs"]["names"]:
        name = path.partition("<scan>_")[2].replace("dseg.tsv", "dseg.nii.gz")
        if name.endswith((".nii.gz", ".tsv", ".safetensors")):
            entities = dict(parse(name)[0])
            assert name in [kind(**entities | kind.entities) for kind in kinds]


FLAG = {"values": 1, "repeats": True, "choices": ["a", "b"]}
PLACE = {"name": "IN", "values": 1, "required": True}
COMMAND = {"1": PLACE, "--flag": FLAG, "--free": {"values": 1}}


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"--new": {"values": 0}, "--flag": FLAG | {"choices": ["c", "b", "a"]}}, None),
        ({"--flag": None}, "--flag is gone"),
        ({"--flag": FLAG | {"choices": ["a"]}}, "--flag has fewer choices"),
        ({"--free": FLAG}, "--free has fewer choices"),
        ({"--flag": FLAG | {"values": "+"}}, "--flag takes + values, not 1"),
        ({"--flag": FLAG | {"repeats": False}}, "--flag no longer repeats"),
        ({"--flag": FLAG | {"required": True}}, "--flag is now required"),
        ({"2": PLACE}, "2 is now required"),
        ({"1": PLACE | {"name": "OUT"}}, "1 is OUT, not IN"),
    ],
)
def test_a_change_to_a_command_is_judged(change, fault):
    now = {name: entry for name, entry in (COMMAND | change).items() if entry}
    found = list(broken_commands({"tool": COMMAND}, {"tool": now}))
    assert found == ([f"tool: {fault}"] if fault else [])


@pytest.mark.parametrize(
    ("function", "breaks"),
    [
        (lambda scan, size=2, more=0, *, other=0: 0, False),
        (lambda image, size=2: 0, True),
        (lambda scan, size=3: 0, True),
        (lambda scan, more=0, size=2: 0, True),
        (lambda scan, *, size=2: 0, True),
        (lambda scan, /, size=2: 0, True),
        (lambda scan, size=2, *, more: 0, True),
    ],
)
def test_a_change_to_a_signature_is_judged(function, breaks):
    before = {"f": parameters(lambda scan, size=2: 0)}
    assert any(broken_python(before, {"f": parameters(function)})) == breaks


def test_a_lost_command_name_attribute_or_base_class_is_found():
    assert list(broken_commands({"tool": {}}, {})) == ["tool is gone"]
    assert list(broken_python({"f": {}}, {})) == ["f is gone"]
    for key in ("attributes", "bases"):
        assert any(broken_python({"f": {key: ["a", "b"]}}, {"f": {key: ["a", "c"]}}))


@pytest.mark.parametrize(
    ("desc", "text", "fault"),
    [
        ("tracts", "tract\tfa\tnew\nFornix\nNew", None),
        ("bundles", "tract\tfa\nFornix", "tsv is missing"),
        ("tracts", "tract\tnew\tfa\nFornix", "no longer begins"),
        ("tracts", "tract\tfa\nFimbria", "Fornix is missing"),
    ],
)
def test_a_change_to_the_outputs_is_judged(tmp_path, desc, text, fault):
    name = "<subject>/dwi/<scan>_desc-tracts_stats.tsv"
    before = {
        "outputs": {"names": [name, "group.html"], "tracts": ["Fornix"]},
        "columns": {name: ["tract", "fa"]},
    }
    (folder := tmp_path / "sub-01/ses-a/dwi").mkdir(parents=True)
    (folder / f"sub-01_ses-a_run-1_desc-{desc}_stats.tsv").write_text(text)
    found = list(broken_outputs(before, tmp_path, ["participant", "tracts"]))
    assert [fault in each for each in found] == ([True] if fault else [])
