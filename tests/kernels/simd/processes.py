"""Fresh interpreters, for what is settled once per process: the target CPU and the cache."""

import json
import os
import subprocess
import sys
from pathlib import Path

import skprox

PACKAGE = Path(skprox.__file__).parent


def run(*arguments, package=PACKAGE, **variables):
    """Run Python with these arguments on a copy of the package, and parse its output as JSON.

    ``variables`` are set in its environment. It inherits none of Numba's settings.
    """
    environment = {name: value for name, value in os.environ.items() if "NUMBA_" not in name}
    environment |= {name: str(value) for name, value in variables.items()}
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=package.parent,
        env=environment | {"PYTHONPATH": str(package.parent)},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)
