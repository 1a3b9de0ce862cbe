"""Run a command in fabkit's own environment, setting that up first if need be. Only Python is required.

    python3 bootstrap.py fabkit run examples/triangle-mirror.toml -o out/triangle
    python3 bootstrap.py pytest

The environment is the folder .venv, with the versions of requirements.lock and this checkout.
"""

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
HOME = ROOT / ".venv"
PROGRAMS = HOME / ("Scripts" if os.name == "nt" else "bin")
STAMP = HOME / "fabkit-installed"


def _step(arguments: "list[str | Path]", advice: str) -> None:
    if subprocess.run(arguments, stdout=sys.stderr).returncode:
        sys.exit(f"Error: the set-up failed. {advice}")


def _set_up() -> None:
    lock = ROOT / "requirements.lock"
    state = hashlib.sha256(
        lock.read_bytes() + (ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)
    ).hexdigest()
    if STAMP.exists() and STAMP.read_text() == state:
        return
    print(f"Setting up {HOME}. This happens once, and takes a minute or two.", file=sys.stderr)
    _step([sys.executable, "-m", "venv", HOME], "On Debian or Ubuntu, install python3-venv.")
    install = [
        PROGRAMS / "python",
        "-m",
        "pip",
        "install",
        "--quiet",
        "--disable-pip-version-check",
        "--no-deps",
    ]
    advice = "See pip's message above; it needs to reach PyPI or a mirror."
    _step([*install, "--requirement", lock], advice)
    _step([*install, "--editable", ROOT], advice)
    STAMP.write_text(state)


def main() -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"Error: fabkit needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    _set_up()
    program = shutil.which(sys.argv[1], path=str(PROGRAMS))
    if program is None:
        sys.exit(f"Error: {PROGRAMS} has no program {sys.argv[1]!r}. Try fabkit, pytest or python.")
    if os.name != "nt":  # become the program, so that Ctrl-C and kill reach it
        os.execv(program, [program, *sys.argv[2:]])
    return subprocess.run([program, *sys.argv[2:]]).returncode


if __name__ == "__main__":
    sys.exit(main())
