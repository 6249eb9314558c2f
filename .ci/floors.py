"""Print pip constraints that hold every declared lower bound at exactly that version."""

import re
from pathlib import Path

declared = (Path(__file__).parents[1] / "pyproject.toml").read_text().partition("[project]")[2]
for name, version in sorted(set(re.findall(r'"([\w-]+)(?:\[\w+\])?>=([\d.]+)[",]', declared))):
    print(f"{name}=={version}")
