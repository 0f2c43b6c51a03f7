"""The examples in the package's docstrings run, and every public name is documented."""

import ast
import doctest
import importlib
import inspect
from pathlib import Path

import pytest

import gpusocp

PACKAGE = Path(gpusocp.__file__).parent


def modules_with_examples():
    """Return the dotted names of the modules that hold an example. Nothing is imported, so no extra is needed."""
    names = []
    for path in sorted(PACKAGE.rglob("*.py")):
        if ">>>" in path.read_text("utf-8"):
            parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
            names.append(".".join(parts).removesuffix(".__init__"))
    return names


def import_or_skip(name):
    """Import a module of the package, or skip the test if it needs an optional package that is not installed."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        # The package raises its own error, which names the extra, from the original one.
        cause = error.__cause__ or error
        if isinstance(cause, ModuleNotFoundError) and cause.name and not cause.name.startswith("gpusocp"):
            pytest.skip(f"{name} needs {cause.name}, which is not installed")
        raise


@pytest.mark.parametrize("name", modules_with_examples())
def test_the_examples_run(name, tmp_path, monkeypatch):
    """An example may write files and draw, so it runs in an empty folder and without a display."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    failed, attempted = doctest.testmod(import_or_skip(name), verbose=False)
    assert attempted > 0
    assert failed == 0


def test_the_example_in_the_docstring_of_the_package():
    assert doctest.testmod(gpusocp) == (0, 3)


@pytest.mark.parametrize("name", gpusocp.__all__)
def test_a_public_name_has_a_docstring(name):
    """The source is read, because a dataclass or a named tuple without a docstring is given a generated one."""
    (definition,) = ast.parse(inspect.getsource(getattr(gpusocp, name))).body
    assert ast.get_docstring(definition)
