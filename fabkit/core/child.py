"""Running Python in a process and a folder of its own."""

import os
import subprocess
import sys
from collections.abc import Sequence


def python_output(
    arguments: Sequence[str], folder: str, given: bytes = b"", timeout_s: float | None = None
) -> bytes:
    """What Python prints, with `given` as its input. Raises `subprocess.SubprocessError` if it fails."""
    paths = os.pathsep.join(os.path.abspath(path) for path in sys.path)
    return subprocess.run(
        [sys.executable, "-P", *arguments],
        cwd=folder,
        env={**os.environ, "PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"},
        input=given,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        timeout=timeout_s,
        check=True,
    ).stdout
