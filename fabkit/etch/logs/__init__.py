"""Readers for any table of current against time: a recipe, a waveform, or the log of a current source.

`reading.read_steps` is the entry point. `formats` recognises instruments' files, and `columns` finds
the current and the duration of each row.
"""
