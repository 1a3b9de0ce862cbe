"""Running Python in a child process, with its own working folder."""

import os
import subprocess
import sys
from collections.abc import Sequence


def python_output(
    arguments: Sequence[str], folder: str, stdin: bytes = b"", timeout_s: float | None = None
) -> bytes:
    """Run Python with `arguments` in `folder`, and return its standard output.

    The child has this process's import path and one OpenBLAS thread, and its standard error is discarded. The
    option -P keeps `folder` off the import path. Raises `subprocess.SubprocessError` if the child fails or
    times out.
    """
    paths = os.pathsep.join(os.path.abspath(path) for path in sys.path)
    return subprocess.run(
        [sys.executable, "-P", *arguments],
        cwd=folder,
        env={**os.environ, "PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"},
        input=stdin,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        timeout=timeout_s,
        check=True,
    ).stdout
