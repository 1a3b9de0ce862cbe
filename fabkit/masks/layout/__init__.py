"""The layout of a whole mask: its devices, layers, dose matrix, labels, marks and write fields."""

from fabkit.masks.layout.assembly import Layout as Layout  # noqa  # ALIAS
from fabkit.masks.layout.assembly import build_layout as build_layout  # noqa  # ALIAS
