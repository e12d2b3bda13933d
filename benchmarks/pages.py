"""Writing a benchmark's table into the page that shows it, so that none is typed by hand.

A page marks a table's place with a line such as ``<!-- benchmarks.people -->`` above it. Among a
benchmark's places, a table takes the one with its header.
"""

import re
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def publish(benchmark: str, lines: list[str], keep_other_rows: bool = False) -> None:
    """Replace the table of this header, unless it has more rows: a partial run changes nothing.

    Rows that take hours are measured apart. ``keep_other_rows`` matches them by their first cell.
    """
    header, marker = re.escape(lines[0]), re.escape(f"<!-- benchmarks.{benchmark} -->")
    place = re.compile(rf"^({marker}\n)({header}\n(?:\|.*\n)+)", re.MULTILINE)
    for page in sorted([*ROOT.glob("benchmarks/results/*.md"), *ROOT.glob("docs/**/*.md")]):
        text = page.read_text()
        if found := place.search(text):
            if keep_other_rows:
                both = [*found[2].splitlines(), *lines]
                lines = list({line.split("|")[1]: line for line in both}.values())
            if len(lines) < found[2].count("\n"):
                print(f"{page.name} keeps its table, which has more rows.", file=sys.stderr)
                return
            table = "".join(f"{line}\n" for line in lines)
            page.write_text(text[: found.start(2)] + table + text[found.end(2) :])
            print(f"Written to {page.relative_to(ROOT)}.", file=sys.stderr)
            return
    print(f"No page has a place for this table of benchmarks.{benchmark}.", file=sys.stderr)
