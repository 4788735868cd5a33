"""Print the newest installed Python, on PATH or under pyenv, if it is newer than this one."""

import os
import subprocess
import sys
from pathlib import Path

pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
found = [path for folder in folders for path in folder.glob("python3.[1-9][0-9]")]
for path in sorted(found, key=lambda path: path.name, reverse=True):
    newer = int(path.suffix[1:]) > sys.version_info.minor
    if (
        newer
        and subprocess.run([path, "-c", "import ensurepip"], capture_output=True).returncode == 0
    ):
        print(path)
        break
