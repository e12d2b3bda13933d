"""setup.cfg declares what the code imports, and no more."""

import ast
import re
import sys

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from containers.install import CHECKOUT
from containers.wheels import declared, read_pins

PACKAGE = ["pipeline", "workflows", "interfaces", "reports", "outputs", "algorithms"]
#: Where a library's import differs from its name on PyPI.
PROJECTS = {
    "PIL": "pillow",
    "amico": "dmri-amico",
    "ants": "antspyx",
    "bids": "pybids",
    "bs4": "beautifulsoup4",
    "skimage": "scikit-image",
    "trx": "trx-python",
    "yaml": "pyyaml",
}
RUNTIME = [Requirement(line) for line in declared("options", "install_requires")]


def names(requirements):
    return {canonicalize_name(each.name) for each in requirements}


def extra(name):
    return names(map(Requirement, declared("options.extras_require", name)))


def used_by(*folders):
    """The libraries that are imported, or that qpsolvers is told to import."""
    modules = set()
    for path in (path for folder in folders for path in (CHECKOUT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            match node:
                case ast.Import(names=aliases):
                    modules |= {alias.name for alias in aliases}
                case ast.ImportFrom(module=module, level=0):
                    modules.add(module)
                case ast.Call(func=ast.Name(id="solve_qp") | ast.Attribute(attr="solve_qp")):
                    modules |= {each.value.value for each in node.keywords if each.arg == "solver"}
    own = {path.stem for path in (*CHECKOUT.iterdir(), *(CHECKOUT / "tests").iterdir())}
    tops = {module.split(".")[0] for module in modules}
    foreign = tops - own - {"ulfdmri", *sys.stdlib_module_names}
    return {canonicalize_name(PROJECTS.get(module, module)) for module in foreign}


def test_the_package_uses_exactly_what_it_declares():
    assert used_by(*PACKAGE) == names(RUNTIME)


def test_what_tests_and_benchmarks_import_is_in_their_extras():
    assert used_by("tests", "containers") - names(RUNTIME) - extra("test") == set()
    peers = used_by("benchmarks", "testbed") - names(RUNTIME) - extra("test")
    assert peers == extra("benchmark")
    recipe = re.findall(r"^benchmark:.*\n((?:\t.*\n)+)", (CHECKOUT / "Makefile").read_text(), re.M)
    assert peers <= set(recipe[0].split())


def test_each_dependency_has_a_lower_bound_and_a_pin_within_its_bounds():
    pins = read_pins(CHECKOUT / "constraints.txt")
    assert names(RUNTIME) | extra("test") <= set(pins)
    for each in RUNTIME:
        assert ">=" in str(each) and pins[canonicalize_name(each.name)] in each.specifier, each
