"""The documentation's code runs, and its links lead somewhere.

A page's Python blocks run in order, as one script, in an empty folder. A block that follows the line
`<!-- needs-gpu -->` is only compiled. So is one after `<!-- needs-torch -->`, or the like, without that package.
"""

import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:<!-- needs-(?P<needs>\w+) -->\s*)?^```python\n(?P<code>.*?)^```", re.DOTALL | re.MULTILINE)
LINK = re.compile(r"\]\((?!\w+:)([^)#\s]+)[^)\s]*\)")


def as_script(text):
    """Return the blocks to run, each on the lines it has in the page, so that a traceback points at the page."""
    script = ""
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start("code"))
        compile(padding + block["code"], "page", "exec")
        needs = (block["needs"] or "").split("_")  # packages, joined by underscores
        if not block["needs"] or ("gpu" not in needs and all(map(find_spec, needs))):
            script += padding[script.count("\n") :] + block["code"]
    return script


def run_page(text, folder):
    (folder / "page.py").write_text(as_script(text), "utf-8")
    return subprocess.run([sys.executable, "page.py"], cwd=folder, capture_output=True, text=True, timeout=300)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    done = run_page(page.read_text("utf-8"), tmp_path)
    assert done.returncode == 0, done.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")
def test_the_shell_commands_of_the_readme_run_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=":")
    (script,) = re.findall(r"^```sh\n(printf.*?)^```", PAGES[0].read_text("utf-8"), re.DOTALL | re.MULTILINE)
    command = f'gpusocp() {{ "{sys.executable}" -m gpusocp "$@"; }}\n{script}'
    subprocess.run(["sh", "-ec", command], cwd=tmp_path, check=True)
    assert "size" in (tmp_path / "coefficients.csv").read_text()


def test_blocks_share_names_and_a_failure_is_reported_at_its_line(tmp_path):
    page = "```python\nn = 0\n```\n<!-- needs-gpu -->\n```python\nn = 1\n```\n```python\n1 / n\n```\n"
    error = run_page(page, tmp_path).stderr
    assert "line 9" in error
    assert "ZeroDivisionError" in error


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    assert [target for target in LINK.findall(prose) if not (page.parent / target).exists()] == []
