"""Print pip constraints that hold the package's requirements, and those of the named extras, at their floors."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
extras = [project["optional-dependencies"][name] for name in sys.argv[1].split(",")]
for requirements in (project["dependencies"], *extras):
    for requirement in requirements:
        floor = re.match(r"([\w-]+)(?:\[.*\])?>=([\w.]+)", requirement) or sys.exit(f"{requirement} has no floor")
        print(f"{floor[1]}=={floor[2]}")
