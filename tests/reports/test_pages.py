"""Verdicts, and both reports in a browser."""

import json
import shutil
from dataclasses import replace

import pandas as pd
import pytest

from testbed.browser import in_browser
from testbed.oblique_phantom import PLAIN, add_scan, phantom
from ulfdmri.outputs.record import ProcessingRecord
from ulfdmri.outputs.verdict import METRICS, reasons, usual_ranges, verdict
from ulfdmri.pipeline.cli.app import main

needs_chromium = pytest.mark.skipif(
    not shutil.which("chromium"), reason="Chromium is not installed"
)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    root, scan = tmp_path_factory.mktemp("reports"), phantom(noise=10.0)[0]
    add_scan(root / "bids", "sub-a", scan)
    add_scan(root / "bids", "sub-b", scan.with_data(scan.data * (1 + 0.2 * ~scan.gradients.is_b0)))
    assert main([root / "bids", root / "out", "participant", *PLAIN, "--denoise", "mppca"]) == 0
    assert main([root / "bids", root / "out", "group"]) == 0
    return root / "out"


def test_the_gravest_reason_gives_the_verdict():
    record = ProcessingRecord(
        warnings=["a remark"], severities={"a remark": "pass"}, quality={"snr_b0": 12.0}
    )
    assert (verdict(record), reasons(record)) == ("pass", [])
    assert verdict(replace(record, warnings=["of version 0.1.0"])) == "check"
    noisy = replace(record, quality={"snr_b0": 3.0, "motion_mean_mm": 8.0})
    assert [reason.verdict for reason in reasons(noisy)] == ["fail", "check"]
    assert verdict(replace(record, failure="It broke.")) == "fail"


def test_every_usual_range_is_of_a_figure_that_is_explained():
    assert len(usual_ranges()) == 3
    assert {name for ranges in usual_ranges().values() for name in ranges} <= set(METRICS)


def test_bright_weighted_volumes_do_not_pass_even_before_the_last_stage(out):
    good, bright = (
        json.loads((out / f"{n}/dwi/{n}_desc-quality_stats.json").read_text())
        for n in ("sub-a", "sub-b")
    )
    assert (good["verdict"], bright["verdict"]) == ("pass", "check")
    assert "below an adult's" in bright["reasons"][0]


def test_excluded_scans_leave_the_tables_and_a_wrong_name_is_refused(out, tmp_path, capsys):
    copy, listed = shutil.copytree(out, tmp_path / "out"), tmp_path / "excluded.tsv"
    command = [out.with_name("bids"), copy, "group", "--exclude-scans", listed]
    for text, left in (("scan\nsub-b\n", ["sub-a"]), ("scan\n", ["sub-a", "sub-b"])):
        listed.write_text(text)
        assert main(command) == 0
        assert pd.read_csv(copy / "group/quality.tsv", sep="\t").scan.tolist() == left
    listed.write_text("scan\nsub-B")
    assert main(command) == 65 and "no scan sub-B" in capsys.readouterr().err


@needs_chromium
def test_the_subject_report_scrolls_flips_and_fits_a_phone(out):
    script = """
        const shown = kind => {
          const box = part => $(`${kind} ${part}`).getBoundingClientRect();
          const [frame, image] = [box(".frame"), box("img")];
          return Math.round((frame.top - image.top) / frame.height);
        };
        const slider = $(".slices input"), seen = {};
        slider.value = 3;
        slider.dispatchEvent(new Event("input"));
        seen.slice = shown(".slices");
        seen.after = shown(".flips");
        $(".flips button").click();
        seen.before = shown(".flips");
        $(".flips .frame").click();
        seen.again = shown(".flips");
        $("nav a[href$=methods]").click();
        seen.navigation = Math.round($("nav").getBoundingClientRect().top);
        seen.overflows = document.documentElement.scrollWidth > innerWidth;
        return seen;
    """
    result = in_browser(out / "sub-a.html", script, width=500)
    assert (result["errors"], result["web"]) == ([], 0)
    assert result["found"] == {
        "slice": 3,
        "after": 1,
        "before": 0,
        "again": 1,
        "navigation": 0,
        "overflows": False,
    }


@needs_chromium
def test_the_group_report_sorts_by_verdict_and_saves_the_marked_scans(out):
    script = """
        let saved;
        HTMLAnchorElement.prototype.click = () => {};
        window.Blob = class { constructor(parts) { saved = parts[0]; } };
        URL.createObjectURL = () => "";
        $(".card input").click();
        $("#save").click();
        return [saved, $("#marked").value, document.querySelectorAll(".card img").length];
    """
    result = in_browser(out / "group.html", script)
    assert (result["errors"], result["found"]) == ([], ["scan\nsub-b\n", "1 marked", 2])
