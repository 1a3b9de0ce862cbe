from fabkit.masks.checks.findings import group_findings as by_check  # noqa  # ALIAS
