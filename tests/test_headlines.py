"""The README's headline figures are those of the tables that the benchmarks write."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
HEADLINES = (ROOT / "README.md").read_text().split("## Headline figures")[1].split("\n## ")[0]
PAGES = "".join(
    (ROOT / page).read_text()
    for page in ("docs/validation.md", "benchmarks/results/validation.md")
)


def rows(table):
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()]


def published(benchmark, row, column):
    """The one such cell of a benchmark's tables, without what it has in brackets."""
    tables = map(rows, re.findall(rf"<!-- benchmarks\.{benchmark} -->\n((?:\|.*\n)+)", PAGES))
    (cell,) = [
        cells[header.index(column)]
        for header, _, *body in tables
        for cells in body
        if cells[0] == row and column in header
    ]
    return cell.partition(" (")[0]


def test_the_tables_repeat_the_benchmarks():
    people, voxels = (
        [cells[1:] for cells in rows(table)[2:]]
        for table in re.findall(r"(?:^\|.*\n)+", HEADLINES, re.M)
    )
    scanners = "64 mT, SNR 12", "64 mT, SNR 12, self-calibrated", "3 T"
    for cells, column in zip(people, ("FA r", "MD r", "FA slope", "People for FA"), strict=True):
        assert cells[1:] == [published("people", scanner, column) for scanner in scanners]
    nulls = [published("people", "Null: another person's scan", f"{m} r") for m in ("FA", "MD")]
    assert [cells[0] for cells in people] == [*nulls, "", ""]
    series = "Null: the atlas alone", "Raw, trilinear", "The app's fine grid"
    assert voxels == [
        [published("agreement_tracts", each, column) for each in series]
        for column in ("V1 error", "FA r", "FA r beyond the atlas")
    ]


def test_the_text_has_no_figures_but_the_benchmarks_times():
    text = re.sub(r"^\|.*|64 mT|3 T", "", HEADLINES, flags=re.M)
    times = [published("app_speed", count, "Time") for count in ("One", "Ten")]
    assert re.findall(r"\d[\d.]*(?: s)?", text) == times
