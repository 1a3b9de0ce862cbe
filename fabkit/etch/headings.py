"""Headings that name a quantity and its unit, in recipes, logs and tables of test etches."""

import re
from collections.abc import Mapping

from fabkit.core.tables import Table
from fabkit.core.tables.table import bare

MILLIAMPERES = {"ma": 1.0, "a": 1e3, "amps": 1e3, "ua": 1e-3}
MA_PER_CM2 = {
    f"{unit}{per}{area}": scale * per_cm2
    for unit, scale in MILLIAMPERES.items()
    for per in ("", "per")
    for area, per_cm2 in (("cm2", 1.0), ("m2", 1e-4))
}


def unit_scales(table: Table, names: str, units: Mapping[str, float]) -> dict[int, float]:
    """The columns headed by the pattern `names` and one of `units`, and the scale of each one's unit."""
    pattern = re.compile(f"(?:{names})(?:in)?({'|'.join(units)})")
    matches = {place: pattern.fullmatch(bare(text)) for place, text in enumerate(table.headings)}
    return {place: units[match[1]] for place, match in matches.items() if match}
