"""Print pip constraints that hold each dependency of the product at its oldest allowed version."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in [*project["dependencies"], *project["optional-dependencies"]["cluster"]]:
    print(re.sub(r">=([^,]+).*", r"==\1", requirement))
