"""The presentation of a mask: its keys, tables and files, and its sections and figures in the report."""

from fabkit.masks.report.presentation import present_fabricated_gap as present_as_made  # noqa  # ALIAS
from fabkit.masks.report.presentation import present_mask as present_mask  # noqa  # ALIAS
