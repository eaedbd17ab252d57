"""Each package has one door, its __init__.py, and no files import each other in a circle.

The order of the packages is checked by lint-imports.
"""

import ast
import graphlib
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def modules():
    """Each module's package and source, by its installed name."""
    found = {}
    for folder, prefix in (("torchflimo", ()), ("simulators", ("torchflimo",))):
        for path in (ROOT / folder).rglob("*.py"):
            parts = (*prefix, *path.relative_to(ROOT).with_suffix("").parts)
            name = ".".join(parts).removesuffix(".__init__")
            found[name] = (".".join(parts[:-1]), path.read_text("utf-8"))
    return found


def imported(package, source, known):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in known)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                name = f"{base}.{alias.name}"
                if name in known or base in known:
                    yield name if name in known else base


def trespasses(known):
    for name, (package, source) in known.items():
        for target in imported(package, source, known):
            owner, _, last = target.rpartition(".")
            inside = f"{package}.".startswith(f"{owner}.")
            if last.startswith("_") and not inside:
                yield f"{name} imports {target}"


def test_no_package_imports_the_private_files_of_another():
    assert list(trespasses(modules())) == []


@pytest.mark.parametrize(
    "line",
    [
        "from .._solvers._loop import minimize",
        "from .._solvers import _loop",
        "import torchflimo._solvers._loop",
    ],
)
def test_an_import_past_a_door_is_noticed(line):
    known = {name: (package, "") for name, (package, _) in modules().items()}
    known["torchflimo.plot._new"] = ("torchflimo.plot", line)
    assert list(trespasses(known)) == ["torchflimo.plot._new imports torchflimo._solvers._loop"]


def test_no_files_import_each_other_in_a_circle():
    known = modules()
    graph = {name: set(imported(*known[name], known)) for name in known}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(known)
