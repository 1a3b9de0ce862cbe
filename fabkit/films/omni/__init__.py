"""Omnidirectional reflection, and the filter that opens one narrow window in it."""
