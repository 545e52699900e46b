"""Print the path of the newest Python 3 that runs on this machine, from the PATH or from pyenv."""

import os
import re
import subprocess
import sys
from pathlib import Path


def version(python: Path) -> tuple[int, ...]:
    """Empty if it does not run, as a pyenv shim may not."""
    output = subprocess.run([python, "--version"], capture_output=True, text=True, check=False).stdout
    return tuple(map(int, re.findall(r"\d+", output)[:3]))


pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
found = [file for folder in folders for file in folder.glob("python3.*") if re.fullmatch(r"python3\.\d+", file.name)]
print(max([Path(sys.executable), *found], key=version))
