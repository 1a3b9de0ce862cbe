"""Values and colours as people see them, the same in the terminal, the report and a layout viewer."""

import re
from collections.abc import Mapping

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#444444")
"""Okabe and Ito's palette, which colour-blind readers can tell apart."""

_LABELS = {"te_gap": "te_gap (H along the holes)", "tm_gap": "tm_gap (E along the holes)"}


def printable(text: str) -> str:
    """Text with "?" for each character that could steer a terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "?", text)


def headline_rows(headline: Mapping[str, float | str | None]) -> list[tuple[str, str]]:
    """Each key, with its value to five digits. Of what is undefined, only a missing gap is worth a line."""
    return [
        (_LABELS.get(key, key), _shown(value))
        for key, value in headline.items()
        if value is not None or key.endswith("_gap")
    ]


def _shown(value: float | str | None) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e5 <= abs(value) < 1e12 else f"{value:.5g}"
    return "none" if value is None else str(value)
