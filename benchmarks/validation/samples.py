"""Real measurements, which are not ours to distribute."""

import os
from pathlib import Path

VARIABLE = "FABKIT_SAMPLES"


def sample(name: str) -> Path:
    return Path(os.environ[VARIABLE], name)


def has_samples() -> bool:
    return bool(os.environ.get(VARIABLE)) and sample("").is_dir()
