"""The size of both reports, and how long headless Chromium takes to open and to work them."""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.app_speed import run_app, write_ulf_subject
from benchmarks.common import print_table
from testbed.browser import chromium
from testbed.cohort import simulate_cohort, write_outputs
from ulfdmri import run_app as run_in_process
from ulfdmri.outputs.names import FIGURE

#: Scroll to the last control and use it, with the layout that this forces.
_CLICK = """
    const start = performance.now(), control = [...document.querySelectorAll("%s")].pop();
    control.scrollIntoView();
    control.click();
    document.body.getBoundingClientRect();
    return performance.now() - start;
"""


def _row(name: str, page: Path, control: str) -> dict[str, str]:
    visits = []
    for _ in range(3):
        with chromium() as browser:
            browser.open(page)
            opened = browser.run("return performance.getEntriesByType('navigation')[0].duration")
            visits.append([opened, browser.run(_CLICK % control)])
        if browser.errors:
            raise SystemExit(f"{page.name}: {browser.errors[0]}")
    loaded, clicked = np.median(visits, axis=0)
    return {
        "Report": name,
        "Size": f"{page.stat().st_size / 1e6:.1f} MB",
        "Opens in": f"{loaded / 1000:.2f} s",
        "A click takes": f"{clicked:.0f} ms",
    }


def rows(folder: Path) -> Iterator[dict[str, str]]:
    write_ulf_subject(folder / "bids")
    run_app(folder)
    yield _row("One 64 mT scan", folder / "out/sub-0.html", ".flips button")
    thumbnail = folder / "out/sub-0/figures" / FIGURE.of("sub-0", desc="thumbnail")
    cohort, study = simulate_cohort([200] * 5), folder / "study"
    write_outputs(study, cohort, cohort.observed)
    for subject in cohort.participants.index:
        (figures := study / subject / "figures").mkdir()
        # Its name after the picture makes each one distinct, so that no cache serves them.
        own = shutil.copy(thumbnail, figures / FIGURE.of(subject, desc="thumbnail"))
        own.write_bytes(own.read_bytes() + subject.encode())
    shutil.copy(study / "participants.tsv", folder / "bids")
    run_in_process([folder / "bids", study, "group", "--site-column", "site"])
    yield _row("A group of 1,000", study / "group.html", ".card input")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print_table(list(rows(Path(scratch))))
