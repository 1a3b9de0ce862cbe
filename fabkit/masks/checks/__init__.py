"""Design-rule checks on the drawn polygons and on pixel arrays, and the notices that they lead to."""

from fabkit.masks.checks.design_rules import Check as Check  # noqa  # ALIAS
from fabkit.masks.checks.design_rules import check_device as check_device  # noqa  # ALIAS
