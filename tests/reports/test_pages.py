"""Verdicts, and both reports in a browser."""

import json
import shutil
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from testbed.browser import chromium
from testbed.oblique_phantom import PLAIN, add_scan, phantom
from ulfdmri.algorithms.dwi.grids import Grid
from ulfdmri.algorithms.dwi.nifti import read_image
from ulfdmri.algorithms.microstructure.methods import MICROSTRUCTURE
from ulfdmri.algorithms.preprocess.susceptibility.methods import SUSCEPTIBILITY
from ulfdmri.algorithms.tracts.methods import TRACKERS
from ulfdmri.outputs import names
from ulfdmri.outputs.record import ProcessingRecord
from ulfdmri.outputs.verdict import METRICS, reasons, usual_ranges, verdict
from ulfdmri.pipeline.cli.app import main
from ulfdmri.reports.group.methods import cited
from ulfdmri.reports.pages import subject_page
from ulfdmri.reports.slices import Row
from ulfdmri.reports.viewer import slice_stack
from ulfdmri.workflows.plan import FAMILIES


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


@pytest.fixture(scope="module")
def browser():
    if not shutil.which("chromium"):
        pytest.skip("Chromium is not installed")
    with chromium() as started:
        yield started


@pytest.fixture(params=[390, 1280])
def visit(browser, request):
    """Opens a page at a phone's width or a desktop's. No script may fail or reach the web."""

    def opened(page):
        browser.open(page, request.param)
        assert browser.run("return document.documentElement.scrollWidth") <= request.param
        return browser

    yield opened
    assert (browser.errors, browser.web) == ([], [])


@pytest.fixture(scope="module")
def measured(out):
    """A report with the tables of a super-resolved scan, whose left fornix was not tracked."""
    record = ProcessingRecord.load(names.record_path(out, "sub-a"))
    maps = {"fa": 0.5, "md": 7.5e-4, "ad": 1.25e-3, "rd": 5e-4}
    tracts = [
        {"tract": name, "hemisphere": "L", "streamlines": count, "volume_mm3": count and 21416.0}
        | maps
        | {"v1_coherence": 0.7, "fa_acquired": 0.4, "fa_se": 0.01, "md_se": 1e-5}
        for name, count in (("InferiorLongitudinalFasciculus", 423), ("Fornix", None))
    ]
    regions = [{"region": "WhiteMatter", "hemisphere": "R", "volume_mm3": 251152.0} | maps]
    record.tables = [
        {"title": "Tract measures", "rows": tracts},
        {"title": "Regional measures", "rows": regions},
    ]
    record.choices.append({"step": "Super-resolution", "method": "diffsr", "reason": ""})
    record.quality |= {"white_matter_fa": 0.61, "white_matter_md": 7.2e-4}
    (page := out / "measured.html").write_text(subject_page("sub-a", [record], out / "sub-a"))
    return page


def test_ticks_outlast_a_visit_and_a_reload_and_then_exclude_the_scan(visit, out, tmp_path):
    copy = shutil.copytree(out, tmp_path / "out")
    tab, state = visit(copy / "group.html"), "return [$('#marked').value, $$(':checked').length]"
    tab.click(".card input")
    with tab.loading():
        tab.click(".card img")
    assert tab.run("return location.href").endswith("sub-b.html#sub-b")
    for move in ("history.back()", "location.reload()"):
        with tab.loading():
            tab.run(f"setTimeout(() => {move})")
        assert tab.run(f"await new Promise(done => setTimeout(done)); {state}") == ["1 marked", 1]
    (listed := tmp_path / "excluded.tsv").write_text(tab.saved("#save"))
    assert main([out.with_name("bids"), copy, "group", "--exclude-scans", listed]) == 0
    assert pd.read_csv(copy / "group/quality.tsv", sep="\t").scan.tolist() == ["sub-a"]
    visit(copy / "sub-a.html")
    with tab.loading():
        tab.click("nav a[href='group.html']")
    assert tab.run(f"await new Promise(done => setTimeout(done)); {state}") == ["1 marked", 1]


def test_a_figure_is_saved_as_svg(visit, out):
    drawing = ElementTree.fromstring(visit(out / "group.html").saved("figure a[download]"))
    assert drawing.tag.endswith("svg") and "Slices replaced" in "".join(drawing.itertext())


def test_the_console_names_doubtful_scans_that_count(out, capsys):
    assert main([out.with_name("bids"), out, "group", "--dry-run"]) == 0
    assert "verdict check, and are in the statistics: sub-b." in capsys.readouterr().out


def test_the_main_numbers_and_their_meanings_need_no_scrolling_aside(visit, measured):
    widths, meanings = visit(measured).run(
        "const shown = $$('nav a, .quality td, .numbers td:nth-child(3)');"
        "const rect = each => each.getBoundingClientRect();"
        "return [shown.map(each => rect(each).right / innerWidth),"
        " $$('.quality .aside').map(each => rect(each).width)]"
    )
    assert max(widths) <= 1 and min(meanings) > 300


def test_tables_have_words_one_unit_even_decimals_and_their_grid(visit, measured):
    tab = visit(measured)
    tracts, regions = tab.run(
        "const texts = row => [...row.cells].map(cell => cell.innerText);"
        "return $$('.numbers table').map(table => [...table.rows].map(texts))"
    )
    assert tracts[0][:3] == ["Tract", "FA", "MD (µm²/ms)"] and tracts[2][0] == "Fornix L †"
    assert tracts[1][:3] == [
        "Inferior longitudinal fasciculus L",
        "0.500 ± 0.020",
        "0.750 ± 0.020",
    ]
    assert (tracts[0][6], tracts[1][6]) == ("Streamlines' volume (ml)", "21.4")
    assert (regions[0][-1], regions[1][-1]) == ("Region's volume (ml)", "251.2")
    text = " ".join(tab.run("return document.body.innerText").split())
    assert "Tract measures, on the fine grid" in text and "† This tract could not be" in text
    assert "mm²/s" not in text and "tissue (µm²/ms) 0.72" in text and "white-matter FA" not in text


def test_a_tracts_name_and_its_values_are_on_screen_together(visit, measured):
    script = """
        const pane = $(".numbers .scroll"), [name, fa] = pane.querySelector("tbody tr").cells;
        const seen = cell => box(cell).left >= 0 && box(cell).right <= innerWidth;
        const first = seen(name) && seen(fa), cut = pane.scrollWidth > pane.clientWidth;
        pane.scrollLeft = 1e4;
        const last = seen(name) && seen(name.parentNode.lastElementChild);
        return [first, last, cut && innerWidth > 500];
    """
    assert visit(measured).run(script) == [True, True, False]


def test_the_viewer_has_every_slice_and_marks_the_sides_in_either_view(visit, out):
    mask = read_image(out / "sub-a/dwi/sub-a_desc-brain_mask.nii.gz")[0]
    tab, look = (
        visit(out / "sub-a.html"),
        """
        const canvas = $(".slices canvas"), width = Math.floor(canvas.width / 3);
        const pixels = canvas.getContext("2d").getImageData(0, canvas.height >> 1, width, 1).data;
        return [$(".marks").textContent, [...pixels].filter((_, index) => index % 4 == 0)];
    """,
    )
    assert tab.run("return +$('.slices input').max + 1") == mask.any(axis=(0, 1)).sum()
    marks, line = tab.run(look)
    tab.click(".slices button")
    assert max(line) > 50 and line != line[::-1]
    assert (marks, tab.run(look)) == ("LRLRLR", ["RLRLRL", line[::-1]])


def test_the_wheel_moves_by_its_travel_and_is_given_back(visit, out):
    tab = visit(out / "sub-a.html")

    def turned(times, travel):
        """The slices moved, and whether the page was kept from scrolling."""
        return tab.run(f"""
            const slider = $(".slices input"), before = +slider.value;
            const wheel = () => new WheelEvent("wheel", {{deltaY: {travel}, cancelable: true}});
            const turn = () => $(".slices .frame").dispatchEvent(wheel());
            const free = Array.from({{length: {times}}}, turn);
            return [before - slider.value, !free.pop()];
        """)

    assert turned(1, 120) == [0, False]
    tab.click(".slices canvas")
    assert (turned(12, 4), turned(13, 4), turned(1, -120)) == ([0, True], [1, True], [-1, True])
    assert turned(200, 120)[1] is False
    tab.send("Input.dispatchMouseEvent", type="mouseMoved", x=2, y=2)
    assert turned(1, -120) == [0, False]


def test_a_step_flips_between_before_and_after(visit, out):
    tab = visit(out / "sub-a.html")
    shown = """const frame = box(".flips .frame");
        return Math.round((frame.top - box(".flips img").top) / frame.height);"""
    seen = [tab.run(shown)]
    for control in (".flips button", ".flips .frame"):
        tab.click(control)
        seen.append(tab.run(shown))
    assert seen == [1, 0, 1]


def test_a_warning_says_whether_to_use_the_numbers_and_leads_to_its_figure(visit, out):
    tab = visit(out / "sub-b.html")
    text = tab.run("return $('.box li').innerText")
    assert text.startswith("The tissue's diffusivity") and "Use the numbers only once" in text
    tab.click(".box li a")
    script = "return [$(':target').innerText, box(':target').top < innerHeight, box('nav').top]"
    assert tab.run(script) == ["Tensor maps", True, 0]


def test_the_methods_tell_what_happened_and_cite_what_they_list(visit, out):
    script = (
        "const p = $('[id$=methods] + p'); return [p, p.nextElementSibling].map(e => e.innerText)"
    )
    paragraph, listed = visit(out / "sub-a.html").run(script)
    record = ProcessingRecord.load(names.record_path(out, "sub-a"))
    assert record.quality["slices_replaced"] == 0 and "got their prediction" not in paragraph
    assert (
        listed.splitlines() == sorted(record.references) == cited([paragraph], record.references)
    )


def test_every_method_cites_its_references():
    families = [family.methods for _, family in FAMILIES.values()]
    for table in (*families, TRACKERS, SUSCEPTIBILITY, MICROSTRUCTURE):
        for method in table.values():
            assert cited([method.description], method.references) == sorted(method.references)
    assert cited(["As in Smith 2009."], ["Smith RE (2015).", "Smithson A (2009)."]) == []


def test_a_tall_stack_of_slices_goes_on_in_further_columns():
    grid, mask = Grid.centred((120, 160, 130), 1.0), np.ones((120, 160, 130), bool)
    height = np.indices(grid.shape)[2] / 130
    figure = slice_stack([Row("", height, grid)], mask, grid)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = np.asarray(canvas.buffer_rgba())[..., 0]
    centres = image.reshape(65, -1, 2, image.shape[1] // 2)[:, 90, :, 70].T.ravel()
    assert figure.columns == 2 and len(image) < 16384
    np.testing.assert_allclose(centres / 256, np.arange(130) / 130, atol=0.01)
