"""Prints constraints.txt with each direct dependency at its lower bound in pyproject.toml.

The indirect ones keep their pins, so that nobody else's release can change the result.
"""

import re
import tomllib
from pathlib import Path


def name_of(requirement: str) -> str:
    return re.split(r"[^\w.-]", requirement)[0].lower().replace("_", "-")


pinned = Path("constraints.txt").read_text().splitlines()
declared = tomllib.loads(Path("pyproject.toml").read_text())["project"]["dependencies"]
lowest = [each.replace(">=", "==") for each in declared]
print(*{name_of(each): each for each in pinned + lowest}.values(), sep="\n")
