"""What the app decides before any processing."""

import pytest

from testbed.oblique_phantom import PLAIN, add_scan, beside, phantom
from ulfdmri.pipeline.cli.app import main, parse
from ulfdmri.pipeline.cli.tool import main as tool
from ulfdmri.pipeline.console.terminal import Terminal
from ulfdmri.pipeline.participant.level import plan_jobs


def run(tmp_path, *flags):
    return main([tmp_path / "bids", tmp_path / "out", "participant", *flags])


def test_a_dry_run_shows_the_plan_and_writes_nothing(tmp_path, capsys):
    add_scan(tmp_path / "bids", scan=phantom(9)[0], sidecar={"Manufacturer": "Hyperfine"})
    assert run(tmp_path, "--dry-run") == 0
    plan = capsys.readouterr().out
    assert "9 directions at b=1000" in plan and "beta-dsw" in plan and "MP-PCA removes" in plan
    assert not (tmp_path / "out").exists()


def test_the_faults_of_all_scans_come_together(tmp_path, capsys):
    images = [add_scan(tmp_path / "bids", f"sub-{label}") for label in "abcd"]
    beside(images[0], ".bvec").unlink()
    images[1].write_bytes(images[1].read_bytes()[:-3000])
    beside(images[2], ".json").write_text("{,}")
    images[3].unlink()
    images[3].symlink_to("absent")
    assert run(tmp_path) == 65
    lines = capsys.readouterr().err.splitlines()
    causes = (".bvec file is missing", "truncated", "not valid JSON", "annex")
    for line, label, cause in zip(lines, "abcd", causes, strict=True):
        assert f"sub-{label}_dwi" in line and cause in line
    assert not (tmp_path / "out").exists()


def test_a_scan_refused_beside_a_sound_one_fails_in_its_own_and_the_groups_report(tmp_path):
    images = [add_scan(tmp_path / "bids", f"sub-{label}") for label in "ab"]
    beside(images[1], ".bvec").unlink()
    assert run(tmp_path, *PLAIN) == 65
    main([tmp_path / "bids", tmp_path / "out", "group"])
    for name in "sub-b.html", "group.html":
        page = (tmp_path / "out" / name).read_text()
        assert ".bvec file is missing" in page and 'class="badge fail"' in page


def test_a_series_without_weighting_is_no_error(tmp_path, capsys):
    add_scan(tmp_path / "bids", scan=phantom()[0].select([0, 0]))
    assert run(tmp_path) == 0
    assert "skipped" in capsys.readouterr().out


def test_a_method_that_the_protocol_rules_out(tmp_path, capsys):
    add_scan(tmp_path / "bids", scan=phantom(3)[0])
    assert run(tmp_path, "--fod-model", "csd") == 65
    assert "at least 6" in capsys.readouterr().err


def test_nothing_matched(tmp_path):
    assert run(tmp_path) == 66
    add_scan(tmp_path / "bids")
    assert run(tmp_path, "--participant-label", "1") == 66


def test_an_output_that_cannot_be_written(tmp_path):
    add_scan(tmp_path / "bids")
    (tmp_path / "out").write_text("a file")
    assert run(tmp_path) == 73


def test_another_dataset_is_not_overwritten(tmp_path):
    add_scan(tmp_path / "bids")
    add_scan(tmp_path / "out")
    assert run(tmp_path) == 73
    assert "Test" in (tmp_path / "out" / "dataset_description.json").read_text()


def test_a_missing_template_comes_with_its_command(tmp_path, capsys, monkeypatch):
    add_scan(tmp_path / "bids")
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "templates"))
    assert run(tmp_path, "--output-spaces", "MNI152NLin6Asym:res-1") == 65
    assert "templateflow get MNI152NLin6Asym" in capsys.readouterr().err
    assert not (tmp_path / "templates").exists()


@pytest.mark.parametrize(
    "words",
    [
        "in in participant",
        "in in/sub-01/out participant",
        "in out participant --nprocs 0",
        "in out participant --mem lots",
        "in out participant --output-resolution nan",
        "in out participant --response 1.7 0.3",
        "in out participant --output-spaces MNI --stop-after fod",
    ],
)
def test_bad_flags(words):
    with pytest.raises(SystemExit) as stop:
        parse(words.split())
    assert stop.value.code == 2


@pytest.mark.parametrize(
    ("size", "gigabytes"), [("2048", 2), ("16G", 16), ("1.5g", 1.5), ("512MB", 0.5)]
)
def test_the_spellings_of_peers(size, gigabytes):
    words = f"in out participant --participant_label a_b --session-id s --n_cpus=3 --mem_mb {size}"
    args = parse(words.split())
    assert (args.participant_label, args.session_label) == (["a_b"], ["s"])
    assert (args.nprocs, args.mem) == (3, gigabytes)


def test_the_sidecar_gives_the_axis_of_the_slices(tmp_path):
    for label in "ij":
        add_scan(tmp_path / "bids", f"sub-{label}", sidecar={"SliceEncodingDirection": label})
    planned = plan_jobs(parse([tmp_path / "bids", tmp_path / "out", "participant"]), Terminal(0))
    assert [job.plan.runs[0].slice_axis for job in planned.jobs] == [0, 1]


def test_csd_gives_no_tissue_fractions(tmp_path, capsys):
    image, fractions = add_scan(tmp_path / "bids"), tmp_path / "fractions.nii"
    assert tool(["fod", image, tmp_path / "fod.nii", "--fractions", fractions]) == 2
    assert "one tissue" in capsys.readouterr().err and not fractions.exists()
