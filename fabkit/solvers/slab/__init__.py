"""Modes of a patterned film of finite thickness."""
