import json
import re
import shutil
import warnings
import zipfile
from datetime import date

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.visits import simulate_visits, write_visits
from ulfdmri import InputError, ScanWarning, run_app, run_tool
from ulfdmri.outputs import names
from ulfdmri.outputs.acquisition import Acquisition
from ulfdmri.outputs.record import ProcessingRecord
from ulfdmri.pipeline.group.exporting import _DATE
from ulfdmri.pipeline.group.site_differences import compare_column

STUDY = simulate_visits((6, 6), rate=-0.01, tracts=2)
SITES = sorted(set(STUDY.table.site))
COLUMNS = ["--columns", "group", "age", "years"]
ANALYSIS = [
    *("--site-column", "site", "--group-column", "group", "--model", "group * years + age"),
    *("--harmonise", "combat", "--permutations", 50),
]


def said(capsys):
    return " ".join("".join(capsys.readouterr()).split())


def export(root, site, *flags, name=None):
    people = STUDY.table.participant_id[STUDY.table.site == site].unique()
    file = root / f"{name or site}.zip"
    where = [root / "bids", root / "out", file, "--site", name or site]
    return run_tool(["export", *where, "--participant-label", *people, *flags])


def pool(root, *sites):
    return run_tool(["pool", *(root / f"{site}.zip" for site in sites), root / "pooled"])


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Each person's last label is their first visit, and one scan has failed."""
    root = tmp_path_factory.mktemp("sites")
    write_visits(root, STUDY)
    for path in root.glob("bids/*/*_sessions.tsv"):
        table = pd.read_csv(path, sep="\t")
        times = [f"{2024 - row}-03-04T10:00:00" for row in range(len(table))]
        table.assign(acq_time=times, seen="3 March 2021").to_csv(path, sep="\t", index=False)
    for scan, site in zip(STUDY.scans, STUDY.table.site, strict=True):
        record = ProcessingRecord(
            files=[f"dwi/{scan}_desc-tracts_stats.tsv"],
            choices=[{"step": "Calibration", "method": "cohort", "reason": "/srv/a.safetensors"}],
            versions={"ulfdmri": f"0.{SITES.index(site) + 2}.0"},
            scan=scan,
            acquisition=Acquisition("ulf", True, (3.5,) * 3, (700 + 200 * SITES.index(site),), 9),
        )
        names.record_path(root / "out", scan).parent.mkdir(exist_ok=True)
        names.record_path(root / "out", scan).write_text(record.to_json())
        quality = {"snr_b0": 10.5, "warnings": ["Read /home/ward 3/x.nii."], "verdict": "check"}
        root.joinpath("out", *scan.split("_"), "dwi", names.QUALITY.of(scan)).write_text(
            json.dumps(quality)
        )
    failed = f"{STUDY.table.participant_id[0]}_ses-late"
    attempt = ProcessingRecord(scan=failed, failure="It shows no brain.")
    names.record_path(root / "out", failed, names.ATTEMPT).write_text(attempt.to_json())
    assert [export(root, site, *COLUMNS) for site in SITES] == [0, 0]
    return root


@pytest.fixture
def root(original, tmp_path):
    return shutil.copytree(original, tmp_path / "study")


def test_pooled_files_give_every_table_of_one_folder(root, capsys):
    assert pool(root, *SITES[::-1]) == 0
    told = said(capsys)
    assert f"version of ulfdmri: 0.2.0 ({SITES[0]}); 0.3.0 ({SITES[1]})" in told
    assert f"at b=900 ({SITES[1]})" in told and "labels" not in told
    folders = {root / "bids": root / "out", root / "pooled": root / "pooled/derivatives/ulfdmri"}
    for bids, out in folders.items():
        assert run_app([bids, out, "group", *ANALYSIS]) == 0
    one, pooled = (
        {path.name: path.read_text() for path in out.glob("group/*.tsv")}
        for out in folders.values()
    )
    assert {"changes.tsv", "model_profiles.tsv", "tracts_harmonised.tsv"} < set(one)
    assert "It shows no brain" in one["left_out.tsv"] and pooled == one
    assert ".html#" not in (folders[root / "pooled"] / "group.html").read_text()
    for flags in (["--harmonise", "rish"], ["--voxelwise", "fa"]):
        assert run_app([bids, out, "group", *ANALYSIS, *flags]) == 65
        assert "needs the scans' images" in said(capsys)


def test_an_export_holds_no_date_path_or_unnamed_column(original):
    with zipfile.ZipFile(original / f"{SITES[0]}.zip") as archive:
        assert {entry.date_time[0] for entry in archive.infolist()} == {1980}
        assert all(re.fullmatch(r"contents.json|sub-[\w-]+.tsv", n) for n in archive.namelist())
        contents = archive.read("contents.json").decode()
    assert not re.search(r"/|20\d\d-|March|sex|ward", contents)


@pytest.mark.parametrize(
    ("column", "cause"),
    [("acq_time", "holds dates"), ("seen", "holds dates"), ("site", "own"), ("ages", "ages")],
)
def test_a_column_that_cannot_go_is_refused(root, capsys, column, cause):
    assert export(root, SITES[0], "--columns", column, name="new") == 65
    assert cause in said(capsys) and not (root / "new.zip").exists()


@given(
    st.dates(date(1920, 1, 1), date(2080, 1, 1)),
    st.sampled_from(
        [
            "%Y-%m-%d",
            "%Y%m%d",
            "%d.%m.%Y",
            "%m/%d/%y",
            "%d%b%Y",
            "%B %d, %Y",
            "%Y-%m",
            "%Y-%b-%d",
            "%m/%Y",
            "%d. %m. %Y",
            "%Y_%m_%d",
            "%b %dth, %Y",
        ]
    ),
    st.floats(-999, 999),
)
def test_dates_are_told_from_numbers(day, form, number):
    assert _DATE.search(day.strftime(form)) and not _DATE.search(repr(number))


def test_sessions_that_are_named_by_dates_are_numbered(tmp_path):
    for session in ("ses-20240301", "ses-20230915"):
        (folder := tmp_path / "out/sub-1" / session / "dwi").mkdir(parents=True)
        table = f"tract\themisphere\tfa\nFornix\tL\t0.{session[7]}\n"
        (folder / names.TRACT_TABLE.of(f"sub-1_{session}")).write_text(table)
    (tmp_path / "bids").mkdir()
    where = [tmp_path / "bids", tmp_path / "out", tmp_path / "a.zip"]
    assert run_tool(["export", *where, "--site", "a"]) == 0
    with zipfile.ZipFile(tmp_path / "a.zip") as archive:
        assert archive.read(names.TRACT_TABLE.of("sub-1_ses-1")).endswith(b"0.3\n")
        assert b"202" not in archive.read("contents.json")


def test_dates_that_do_not_sort_need_their_times(tmp_path, capsys):
    for session in ("ses-15012024", "ses-03062024"):
        (folder := tmp_path / "out/sub-1" / session / "dwi").mkdir(parents=True)
        table = f"tract\themisphere\tfa\nFornix\tL\t0.{session[7]}\n"
        (folder / names.TRACT_TABLE.of(f"sub-1_{session}_run-240115")).write_text(table)
    (tmp_path / "bids/sub-1").mkdir(parents=True)
    command = ["export", tmp_path / "bids", tmp_path / "out", tmp_path / "a.zip", "--site", "a"]
    assert run_tool(command) == 65 and "Give acq_time" in said(capsys)
    (tmp_path / "bids/sub-1/sub-1_sessions.tsv").write_text(
        "session_id\tacq_time\nses-03062024\t2024-06-03\nses-15012024\t2024-01-15\n"
    )
    assert run_tool(command) == 0
    with zipfile.ZipFile(tmp_path / "a.zip") as archive:
        assert archive.read(names.TRACT_TABLE.of("sub-1_ses-1_run-1")).endswith(b"0.1\n")


@pytest.mark.parametrize(
    ("south", "message"),
    [
        (["HC", "patient"] * 2, "different values of x: control, patient .north.; HC, patient"),
        (["Control", "patient"] * 2, "spells the x 'Control' otherwise"),
        (["700", "720", "744", "810"], "do not overlap: 55 to 71 .north.; 700 to 810"),
    ],
)
def test_a_column_that_the_sites_code_differently_is_named(south, message):
    north = ["55", "60", "63", "71"] if south[0].isdigit() else ["control", "patient"] * 2
    sites = pd.Series(["north"] * 4 + ["south"] * 4)
    with warnings.catch_warnings(action="error"):
        compare_column(pd.Series(north * 2, name="x"), sites, sites)
        with pytest.raises((InputError, ScanWarning), match=message):
            compare_column(pd.Series(north + south, name="x"), sites, sites)


def test_people_of_one_label_at_two_sites_stay_apart(root, capsys):
    assert export(root, SITES[0], "--columns", "group", name="St. Mary") == 0
    assert pool(root, SITES[0], "St. Mary") == 0
    told = said(capsys)
    assert "St. Mary did not export the column age" in told and "so count twice" in told
    people = pd.read_csv(root / "pooled/participants.tsv", sep="\t", index_col=0)
    first = STUDY.table.participant_id[0]
    assert len(people) == 12 and people.site_label[f"sub-StMary{first[4:]}"] == first
    assert pool(root, SITES[0]) != 0 and "not empty" in said(capsys)


def test_two_units_and_a_scan_given_twice_are_refused(root, capsys):
    assert pool(root, SITES[0], SITES[1], SITES[0]) == 65
    assert "twice" in said(capsys)
    (root / "bids/participants.json").write_text('{"age": {"Units": "months"}}')
    assert export(root, SITES[1], *COLUMNS) == 0 and pool(root, *SITES) == 65
    assert "age is in months" in said(capsys) and not (root / "pooled").exists()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda files: files | {"../escaped.tsv": b""}, "outside its folder"),
        (lambda files: files | {"/escaped.tsv": b""}, "outside its folder"),
        (lambda files: dict(list(files.items())[:-1]), "not those that"),
        (lambda files: files | {list(files)[1]: b"nonsense"}, "is damaged"),
        (lambda files: files | {"contents.json": b"[]"}, "is damaged"),
        (
            lambda f: f | {"contents.json": f["contents.json"].replace(b'"sub-', b'"../')},
            "damaged",
        ),
        (lambda f: f | {"contents.json": f["contents.json"].replace(b'n": 1', b'n": 9')}, "later"),
    ],
)
def test_an_altered_file_is_refused_and_nothing_is_written(
    original, tmp_path, capsys, change, cause
):
    with zipfile.ZipFile(original / f"{SITES[0]}.zip") as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name, content in change(files).items():
            archive.writestr(name, content)
    assert pool(tmp_path, "a") == 65 and cause in said(capsys)
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["a.zip"]


@pytest.mark.parametrize("where", [0.01, 0.5, None])
def test_a_cut_or_corrupted_file_is_refused(original, tmp_path, capsys, where):
    content = bytearray((original / f"{SITES[0]}.zip").read_bytes())
    if where:
        start = int(where * len(content))
        content[start : start + 200] = bytes(200)
    (tmp_path / "a.zip").write_bytes(content if where else content[:-50])
    assert pool(tmp_path, "a") == 65 and "damaged" in said(capsys)
