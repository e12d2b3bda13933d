"""The rules that keep the project whole."""

import configparser
import json
import re
import subprocess
import sys
from pathlib import Path

from spython.main.parse.parsers import SingularityParser

import ulfdmri
from ulfdmri.pipeline.cli.boutiques import descriptor
from ulfdmri.pipeline.cli.flags import build_parser
from ulfdmri.pipeline.cli.tool import COMMANDS

ROOT = Path(__file__).parents[1]
LAYERS = ["pipeline", "workflows", "interfaces", "reports", "outputs", "algorithms"]
SOURCES = [path for layer in LAYERS for path in (ROOT / layer).rglob("*.py")]
DOCS = "".join(path.read_text() for path in (ROOT / "docs").rglob("*.md"))


def test_help_imports_nothing_heavy():
    script = """
import sys
from ulfdmri.pipeline.cli import app, tool
app.build_parser().format_help(), tool.build_parser().format_help()
heavy = {"torch", "dipy", "nipype", "bids", "matplotlib", "pandas"}
print(heavy & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_every_package_is_installed():
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg")
    found = {".".join(("ulfdmri", *path.relative_to(ROOT).parent.parts)) for path in SOURCES}
    assert set(config["options"]["packages"].split()) == found | {"ulfdmri"}


def test_the_boutiques_descriptor_is_current():
    assert json.loads((ROOT / "boutiques.json").read_text()) == descriptor(), "make boutiques.json"


def test_both_images_are_built_from_the_same_files():
    recipe = SingularityParser(str(ROOT / "Singularity.def")).parse()["spython-base"]
    kept = re.findall(r"^!(.+)$", (ROOT / ".dockerignore").read_text(), re.M)
    assert {line.split()[0] for line in recipe.files} == set(kept)
    assert set(LAYERS) <= set(kept) and all((ROOT / name).exists() for name in kept)
    assert f"BASE={recipe.fromHeader}" in (ROOT / "Dockerfile").read_text()


def test_the_public_surface_is_documented():
    flags = [action.option_strings for action in build_parser()._actions if action.dest != "help"]
    assert [flag for flag in flags if flag and not any(name in DOCS for name in flag)] == []
    assert [name for name in COMMANDS if f"ulfdmri-tool {name}" not in DOCS] == []
    listed = re.findall(r"^\| `(\w+)", (ROOT / "docs/api.md").read_text(), re.M)
    assert sorted(listed) == sorted(ulfdmri.__all__)
    assert all(callable(getattr(ulfdmri, name)) for name in listed)


def test_every_link_leads_somewhere_and_every_table_has_its_benchmark():
    folders = ("*.md", "docs/**/*.md", "benchmarks/results/*.md", "algorithms/*/*.md")
    for page in (page for pattern in folders for page in ROOT.glob(pattern)):
        text = page.read_text()
        assert not re.search(r"[\x00-\x08\x0b-\x1f]", text), page
        for name in re.findall(r"<!-- benchmarks\.(\w+) -->", text):
            assert (ROOT / "benchmarks" / f"{name}.py").exists(), page
        if page.parent.name == "results":
            assert text.count("\n|---") == text.count("<!-- benchmarks."), page
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor else [""]
            slugs = [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
            assert anchor in slugs, (page, path, anchor)
