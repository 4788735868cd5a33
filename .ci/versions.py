"""Print what a CI environment is made of. Usage: python .ci/versions.py oldest|newest|lower-bounds

The first two name a supported Python, on PATH or under pyenv. The last pins every dependency of
pyproject.toml that has a lower bound to exactly that version.
"""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

PROJECT = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]


def python(newest: bool) -> Path:
    """Return the newest or the oldest supported Python that can make a virtual environment."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
    found = [path for folder in folders for path in folder.glob("python3.[1-9][0-9]")]
    least = "python" + PROJECT["requires-python"].removeprefix(">=")
    for path in sorted(found, key=lambda path: path.name, reverse=newest):
        trial = [path, "-c", "import ensurepip"]
        if path.name >= least and subprocess.run(trial, capture_output=True).returncode == 0:
            return path
    return Path(sys.executable)


if __name__ == "__main__":
    if sys.argv[1] == "lower-bounds":
        print(*(line.replace(">=", "==") for line in PROJECT["dependencies"] if ">=" in line))
    else:
        print(python(newest=sys.argv[1] == "newest"))
