"""Print a pip constraints file that pins each requirement of pyproject.toml to its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]
for requirements in (project["dependencies"], *project["optional-dependencies"].values()):
    for requirement in requirements:
        if match := re.match(r"([\w.-]+)>=([\w.]+)", requirement):
            print(f"{match[1]}=={match[2]}")
