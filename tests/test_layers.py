"""Who may import whom, and that whatever is named by a string exists."""

import ast
import shutil
from functools import cache
from importlib import import_module
from itertools import pairwise
from pathlib import Path

import pytest

import ulfdmri
from ulfdmri.algorithms.methods import Family, Method
from ulfdmri.pipeline.bids.provenance import digest, scan_code
from ulfdmri.pipeline.cli.tool import COMMANDS, module_of
from ulfdmri.pipeline.cli.tools.train import MODELS

ROOT = Path(__file__).parents[1]
#: Within each folder, imports run from left to right. docs/architecture.md has the same lists.
ORDER = {
    "": "pipeline workflows interfaces reports outputs algorithms",
    "pipeline": "cli stages results api participant group dicom execution bids console",
    "algorithms": "precompile harmonise evaluation statistics calibration connectome regions "
    "tracts superres microstructure fod bias registration preprocess simulate learning fitted "
    "mni152 methods dwi numerics io progress errors",
}
SOURCES = [path for layer in ORDER[""].split() for path in (ROOT / layer).rglob("*.py")]


@cache
def imports_of(path):
    """The dotted names that a file imports, as tuples, wherever in it they stand."""
    package, names = ("ulfdmri", *path.relative_to(ROOT).parent.parts), []
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            names += [tuple(alias.name.split(".")) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else ()
            module = (*base, *filter(None, (node.module or "").split(".")))
            names += [(*module, alias.name) for alias in node.names]
    return names


def file_of(name):
    """The module that holds a dotted name below ulfdmri."""
    for end in range(len(name), 0, -1):
        stem = ROOT.joinpath(*name[1:end])
        for path in (stem.with_suffix(".py"), stem / "__init__.py"):
            if path.is_file():
                return path
    raise AssertionError(f"{name} does not exist")


def own_imports(path):
    return {file_of(name) for name in imports_of(path) if name[0] == "ulfdmri"}


def parts(path):
    return path.relative_to(ROOT).with_suffix("").parts


def test_imports_run_one_way():
    for path in SOURCES:
        for imported in own_imports(path):
            for folder, names in ORDER.items():
                depth, order = len(Path(folder).parts), names.split()
                if parts(path)[:depth] == parts(imported)[:depth] == Path(folder).parts:
                    places = [order.index(parts(each)[depth]) for each in (path, imported)]
                    assert places == sorted(places), f"{path} imports {imported}"


def test_no_two_folders_import_each_other():
    """The loose modules of algorithms/ lie at different heights, so each counts as a folder."""

    def place(path):
        return path if path.parent == ROOT / "algorithms" else path.parent

    links = {(place(path), place(other)) for path in SOURCES for other in own_imports(path)}
    assert {
        (one, other) for one, other in links if one != other and (other, one) in links
    } == set()


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("algorithms", {"nipype", "bids", "argparse"}),
        *((layer, {"tests", "benchmarks", "testbed"}) for layer in ORDER[""].split()),
        ("testbed", {"tests", "benchmarks"}),
        ("tests", {"benchmarks"}),
        ("benchmarks", {"tests"}),
    ],
)
def test_what_a_folder_must_not_import(folder, forbidden):
    for path in (ROOT / folder).rglob("*.py"):
        assert not {name[0] for name in imports_of(path)} & forbidden, path


def test_the_docs_give_the_order_of_imports():
    text = (ROOT / "docs/architecture.md").read_text()
    for folder in ("pipeline", "algorithms"):
        names = [name for name in ORDER[folder].split() if (ROOT / folder / name).is_dir()]
        places = [text.index(f"| `{folder}/{name}/`") for name in names]
        assert all(above < below for above, below in pairwise(places))


def method_tables():
    for path in (ROOT / "algorithms").rglob("methods.py"):
        for value in vars(import_module(".".join(("ulfdmri", *parts(path))))).values():
            table = value.methods if isinstance(value, Family) else value
            if isinstance(table, dict):
                yield from (each for each in table.values() if isinstance(each, Method))


def test_every_function_that_a_string_names_exists():
    trainers = [
        model.function(name)
        for model in MODELS.values()
        for name in ("real_heads", "synthetic_head", "fit")
    ]
    methods = [*method_tables(), *trainers]
    assert len(methods) > 30 and all(callable(method.resolve()) for method in methods)
    assert all(callable(getattr(ulfdmri, name)) for name in ulfdmri.__all__)
    for command in COMMANDS:
        module = module_of(command)
        assert callable(module.add_arguments) and callable(module.run)


def test_the_code_digest_covers_all_that_a_scan_runs():
    reached = {ROOT / "pipeline/participant/level.py", ROOT / "pipeline/execution/worker.py"}
    modules = {f"ulfdmri.algorithms.{method.function.split(':')[0]}" for method in method_tables()}
    reached |= {file_of(module.split(".")) for module in modules}
    while new := set().union(*map(own_imports, reached)) - reached:
        reached |= new
    assert len(reached) > 100 and reached - set(scan_code(ROOT)) == set()


@pytest.mark.parametrize(
    ("edited", "stale"),
    [
        ("reports/group/plots.py", False),
        ("pipeline/group/level.py", False),
        ("reports/plots.py", True),
    ],
)
def test_only_an_edit_that_a_scan_depends_on_makes_it_stale(tmp_path, edited, stale):
    for folder in ("pipeline", "reports"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    before = digest(scan_code(tmp_path))
    with (tmp_path / edited).open("a") as file:
        file.write("# edited")
    assert (digest(scan_code(tmp_path)) != before) == stale
