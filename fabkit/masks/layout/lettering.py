"""Labels and alignment marks, built from rectangles whose line width is called the *stroke*.

No letter encloses an area, which could fall out of a suspended membrane.
"""

import shapely
from shapely import Geometry

_SEGMENTS = {
    "a": (2, 12, 6, 13),
    "b": (7, 7, 8, 12),
    "c": (7, 1, 8, 6),
    "d": (2, 0, 6, 1),
    "e": (0, 1, 1, 6),
    "f": (0, 7, 1, 12),
    "g": (2, 6, 6, 7),
    ".": (0, 0, 2, 2),
}
"""The bars of a seven-segment digit, as boxes in strokes. They stay a stroke apart, even at their corners."""

_GLYPHS = {
    "0": "abcdef",
    "1": "bc",
    "2": "abdeg",
    "3": "abcdg",
    "4": "bcfg",
    "5": "acdfg",
    "6": "acdefg",
    "7": "abc",
    "8": "abcdefg",
    "9": "abcdfg",
    "-": "g",
    ".": ".",
    " ": "",
    "d": "bcdeg",
    "P": "abefg",
    "b": "cdefg",
}
"""The segments of each character."""

LINE_HEIGHT = 13
"""The height of a character, in strokes."""


def text_polygons(text: str, stroke: int) -> Geometry:
    """Return the polygons of a text, from the origin up and to the right, in the unit of `stroke`.

    The text may contain digits, "-", ".", " ", "d", "P" and "b".
    """
    bars, x = [], 0
    for character in text:
        for left, bottom, right, top in (_SEGMENTS[name] for name in _GLYPHS[character]):
            bars.append(shapely.box((x + left) * stroke, bottom * stroke, (x + right) * stroke, top * stroke))
        x += 5 if character == "." else 11
    return shapely.MultiPolygon(bars)


def cross_mark(stroke: int) -> Geometry:
    """Return a cross centred on the origin, with arms two strokes wide and twenty from end to end."""
    horizontal = shapely.box(-10 * stroke, -stroke, 10 * stroke, stroke)
    return horizontal.union(shapely.box(-stroke, -10 * stroke, stroke, 10 * stroke))
