"""Imports point one way, and optional packages stay optional."""

import ast
import subprocess
import sys
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

from gpusocp.backends import BACKEND_NAMES

PACKAGE = Path(__file__).resolve().parents[2] / "gpusocp"
# A part may import itself and the parts on earlier lines.
LAYERS = [
    {"extras", "progress"},
    {"backends"},
    {"cones", "result", "validation"},
    {"operators", "problem", "settings"},
    {"linsys", "sources"},
    {"algorithm"},
    {"presolve"},
    {"restarts"},
    {"solver"},
    {"batch"},
    {"io", "models", "derivative"},
    {"__init__"},
    {"interfaces"},
    {"cli"},
    {"__main__"},
]
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}
OPTIONAL = "tqdm numba cupy cupyx pymklpardiso cvxpy sklearn matplotlib dask distributed zarr pandas torch".split()  # noqa: SIM905


def imported_modules(source, package):
    """Yield the dotted name of everything imported, in functions too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)


def faults(path, source):
    """Return what a file, given by its path within the package, imports but may not."""
    part = Path(path.parts[0]).stem
    found = []
    for module in imported_modules(source, ".".join(("gpusocp", *path.parent.parts))):
        root, _, rest = module.partition(".")
        if root == "gpusocp":
            target = rest.partition(".")[0]
            target = target if target in LEVEL else "__init__"
            if target != part and LEVEL[target] >= LEVEL[part]:
                found.append(f"{path} imports {module}")
        elif root in ("numba", "cupy", "cupyx") and part != "backends":
            found.append(f"{path} imports {module}")
    return found


def test_imports_point_one_way():
    paths = [path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py")]
    assert {Path(path.parts[0]).stem for path in paths} <= set(LEVEL), "give each new part a place in LAYERS"
    assert [fault for path in paths for fault in faults(path, (PACKAGE / path).read_text("utf-8"))] == []


def circle(sources):
    """Return modules that import each other in a circle, or None. `sources` maps paths within the package to text."""
    names = {".".join(("gpusocp", *path.with_suffix("").parts)).removesuffix(".__init__"): path for path in sources}
    graph = {}
    for name, path in names.items():
        imported = imported_modules(sources[path], ".".join(("gpusocp", *path.parent.parts)))
        graph[name] = {module if module in names else module.rpartition(".")[0] for module in imported} - {name}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return None


def test_no_modules_import_each_other_in_a_circle():
    assert circle({path.relative_to(PACKAGE): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}) is None
    assert circle({Path("io/a.py"): "from .b import f", Path("io/b.py"): "def f():\n    from . import a"})


def test_the_back_ends_have_the_same_file_names():
    names = {name: {path.name for path in (PACKAGE / "backends" / name).glob("*.py")} for name in BACKEND_NAMES}
    assert names["numpy"] <= names["numba"] & names["cupy"]


@pytest.mark.parametrize(
    ("path", "source"),
    [
        ("linsys/dense.py", "from ..algorithm.alm import run"),
        ("cones/layout.py", "def late():\n    from .. import solver"),
        ("solver.py", "import gpusocp"),
        ("algorithm/alm.py", "import cupy"),
    ],
)
def test_a_wrong_import_is_noticed(path, source):
    assert len(faults(Path(path), source)) == 1


def test_importing_the_package_imports_nothing_optional():
    code = "import sys, gpusocp; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], cwd=PACKAGE.parent, capture_output=True, text=True, check=True)
    assert "gpusocp.solver" in done.stdout.split()
    assert set(OPTIONAL).isdisjoint(done.stdout.split())


def test_no_test_module_imports_another():
    """Helpers that several test modules need belong in `tests/support`."""
    for path in (PACKAGE.parent / "tests").rglob("*.py"):
        package = ".".join(path.parent.relative_to(PACKAGE.parent).parts)
        for module in imported_modules(path.read_text("utf-8"), package):
            assert not module.startswith("tests.") or module.startswith("tests.support"), f"{path} imports {module}"
