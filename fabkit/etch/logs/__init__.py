"""Any table of current against time, as steps: a recipe, a waveform, or a source's own log."""

from fabkit.etch.logs.reading import read_steps

__all__ = ["read_steps"]
