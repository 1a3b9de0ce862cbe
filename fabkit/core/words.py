"""Text and colours as people see them, the same in the terminal, the report and a layout viewer."""

import re

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#444444")
"""Okabe and Ito's palette, which colour-blind readers can tell apart."""


def printable(text: str) -> str:
    """Text with "?" for each character that could steer a terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "?", text)
