"""Readers of tables of current against time."""


from fabkit.etch.logs.reading import read_steps as read_steps  # noqa  # ALIAS
