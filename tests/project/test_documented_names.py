"""The files and names that the contributors' pages point to exist.

A path or a dotted name counts if it fills a pair of backticks. It is relative to the package, though a path may also
start at the top of the repository. A name like `ConeLayout` must be a class or a type alias somewhere in the package.
"""

import pkgutil
import re
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
PACKAGE = ROOT / "gpusocp"
PATH = re.compile(r"[\w.]+/[\w./]*|\w+\.py")
DOTTED_NAME = re.compile(r"(?!np\.)\w+(\.\w+)+")
TYPE_NAME = re.compile(r"([A-Z][a-z]+)+")


@cache
def defined_types():
    sources = "\n".join(path.read_text("utf-8") for path in PACKAGE.rglob("*.py"))
    return set(re.findall(r"^(?:class )?([A-Z]\w+)", sources, re.MULTILINE))


def is_missing(code):
    """Return whether this piece of inline code is a path or a name that does not exist."""
    if PATH.fullmatch(code):
        return not ((PACKAGE / code).exists() or (ROOT / code).exists())
    if DOTTED_NAME.fullmatch(code):
        try:
            pkgutil.resolve_name(f"gpusocp.{code}")
        except (ImportError, AttributeError):
            return True
    return bool(TYPE_NAME.fullmatch(code)) and code not in defined_types()


@pytest.mark.parametrize(
    "page, section", [("architecture.md", None), ("algorithm.md", "The paper in the code")], ids=["layout", "paper"]
)
def test_paths_and_names_exist(page, section):
    text = (ROOT / "docs" / page).read_text("utf-8")
    if section:
        text = text.split(f"\n## {section}\n")[1].split("\n## ")[0]
    inline_code = re.findall(r"`([^`\n]+)`", text)
    assert inline_code
    assert [code for code in inline_code if is_missing(code)] == []


@pytest.mark.parametrize(
    "code", ["algorithm/gone.py", "gone/", "gone.py", "algorithm.gone.solve", "algorithm.alm.gone", "GoneClass"]
)
def test_a_stale_path_or_name_is_noticed(code):
    assert is_missing(code)
