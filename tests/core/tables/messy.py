"""Writes known columns as people do: text or a workbook, with comments, notes, units and number styles."""

from dataclasses import dataclass, field

from fabkit.core.files import InputFile
from tests.spectra.files import saved, workbook

TITLES = [
    ["Wafer 7"],
    ["Sample 3, after oxidation"],
    ["Operator", "A. N."],
    ["Averages", 10],
    ["Date", "2024-05-03"],
    ["Exported 3 May 2024 at 10:32"],
    ["Spot (mm)", 2.5, "dry"],
]
COMMENTS = [
    "# sample 3, after oxidation",
    "# lamp changed",
    "# 40 mA, 25% HF, 20 °C",
    "# checked; looks fine",
    "#note\tsecond try",
    "// wavelength calibrated, time corrected",
    "# 1 2 3",
]
NOTES = [
    ["Data sheet"],
    ["Part", "XY500-20"],
    ["Peak", 95.5],
    ["Area (cm2)", 1.13],
    ["# of scans", 4],
    ["Mean", 61],
]
SUMMARIES = [
    [["Mean", 0.5]],
    [["Peak", 520, 95.0], ["Half", 500, 47.5]],
    [["Summary"], ["Edge", "typical", "500 nm", 501.2], ["Least", "> 90 %", "470-490 nm", 96.5]],
    [["Max", 93.1], ["Min", 2.25], ["Std dev", 12.5]],
]
FOOTERS = [["End of data"], ["Exported on 3 May"], ["Checked by", "A. N."]]
EXTRAS = [("Temperature (C)", 21.5), ("Humidity", 40), ("Pressure (hPa)", 990)]


@dataclass
class Known:
    """A column. Its values must need no more than `decimals` digits, so that writing loses nothing."""

    name: str
    unit: str
    values: list
    decimals: int = 0


@dataclass
class Written:
    file: InputFile
    habits: set = field(default_factory=set)
    extra: str | None = None
    """The heading of a further column of numbers, which a reader must name."""


def messy(rng, columns):
    """`rng` is a `random.Random`. The columns keep their order."""
    habits = set()

    def habit(name, chance):
        if found := rng.random() < chance:
            habits.add(name)
        return found

    is_sheet = habit("workbook", 0.3)
    separator = None if is_sheet else rng.choice([",", ",", ";", "\t", "\t", " ", "|"])
    decimal = "," if separator in (";", "\t") and habit("decimal commas", 0.5) else "."
    group = {",": ".", ".": ","}[decimal] if separator != " " and habit("thousands marks", 0.25) else ""
    style = rng.choice(["fixed", "fixed", "short", "short", "exponent"])
    spelling = rng.choice(["{} ({})", "{} [{}]", "{}_{}", "{} / {}", "{}, {}", "row", "cells"])
    spelling = "{} ({})" if separator == " " and spelling in ("cells", "{}, {}") else spelling
    habits |= {f"separator {separator!r}", style, f"units as {spelling}"}

    def number(value, decimals):
        if is_sheet and spelling != "cells":
            return value
        if style == "exponent":
            return f"{value:.9E}".replace(".", decimal)
        text = f"{value:,.{decimals}f}"
        text = text.rstrip("0").rstrip(".") if style == "short" and decimals else text
        return text.translate({ord(","): group, ord("."): decimal})

    def cell(column, value):
        text = number(value, column.decimals)
        return f"{text} {column.unit}" if spelling == "cells" and column.unit else text

    count, columns, extra = len(columns[0].values), list(columns), None
    if habit("extra numbers", 0.3):
        extra, level = rng.choice(EXTRAS)
        extra = extra.split()[0] if separator == " " else extra
        values = [level + rng.randrange(5) / 2 for _ in range(count)]
        columns.insert(rng.randint(1, len(columns)), Known(extra, "", values, 1))
    in_heading = "{" in spelling
    header = [
        [spelling.format(one.name, one.unit) if one.unit and in_heading else one.name for one in columns]
    ]
    header += [[one.unit or "-" for one in columns]] * (spelling == "row")
    body = [[cell(one, one.values[row]) for one in columns] for row in range(count)]
    if habit("row names", 0.2):
        names = [
            rng.choice([str(row + 1)] * 6 + ["top", f"W{row}"]) if count < 30 else str(row + 1)
            for row in range(count)
        ]
        header = [[first, *row] for first, row in zip(["No.", "-"], header, strict=False)]
        body = [[name, *row] for name, row in zip(names, body, strict=True)]
    if separator != " " and habit("column of remarks", 0.2):
        header = [[*row, last] for last, row in zip(["Remarks", ""], header, strict=False)]
        body = [[*row, rng.choice(["", "", "ok", "redo, cracked", "2nd try"])] for row in body]

    def comment():
        return [rng.choice(COMMENTS)] if is_sheet else rng.choice(COMMENTS)

    under = [comment() for _ in range(rng.randint(1, 3))] if habit("comments under headings", 0.3) else []
    if habit("note under headings", 0.1):
        under.append(rng.choice(TITLES[:4]))
    if not is_sheet and habit("row commented out", 0.2):
        body.insert(rng.choice([0, rng.randrange(count)]), "#" + _line(rng.choice(body), separator))
    if habit("comment among the rows", 0.2):
        body.insert(rng.randrange(1, len(body)), comment())
    if habit("blank row", 0.15):
        body.insert(rng.randrange(len(body)), [])
    above = rng.sample(TITLES, rng.randint(1, 4)) if habit("titles", 0.4) else []
    above += [comment()] if habit("comment above", 0.2) else []
    above += [*rng.choice(SUMMARIES), []] if habit("summary above", 0.2) else []
    below = [[], *rng.choice(SUMMARIES)] if habit("summary below", 0.2) else []
    below += [[], rng.choice(FOOTERS)] if habit("footer", 0.2) else []
    rows = [*above, *header, *under, *body, *below]
    if is_sheet or (separator != " " and habit("export of a sheet", 0.25)):
        rows = _on_a_sheet(rng, habit, rows, len(above))
    elif spelling != "row" and habit("headings as a comment", 0.1):
        rows[len(above)] = "# " + _line(header[0], separator)
    if is_sheet:
        sheets = {"Read me": [["Made-up numbers"], ["Version", 2]]} if habit("sheet of notes", 0.2) else {}
        return Written(saved(workbook(sheets | {"Data": rows}), "table.xlsx"), habits, extra)
    lines = [row if isinstance(row, str) else _line(row, separator, decimal) for row in rows]
    text = rng.choice(["\n", "\r\n"]).join([*lines, ""])
    return Written(
        saved(text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])), "table.txt"), habits, extra
    )


def _line(row, separator, decimal="."):
    cells = [cell if isinstance(cell, str) else str(cell).replace(".", decimal) for cell in row]
    return separator.join(f'"{cell}"' if separator != " " and separator in cell else cell for cell in cells)


def _on_a_sheet(rng, habit, rows, top):
    """The rows moved to the right, with notes on either side, and all of one length."""
    width = max(len(row) for row in rows if not isinstance(row, str))
    left = rng.choice([2, 3]) if habit("notes on the left", 0.3) else rng.choice([0, 0, 1])
    right = rng.choice([2, 3]) if habit("notes on the right", 0.3) else 0
    grid = [
        row if isinstance(row, str) else [""] * left + row + [""] * (width - len(row) + right) for row in rows
    ]
    for start in [0] * (left > 1) + [left + width + right - 2] * (right > 0):
        first = rng.randrange(top, min(top + 8, len(grid)))
        for row, note in zip(grid[first:], rng.sample(NOTES, rng.randint(1, 5)), strict=False):
            if not isinstance(row, str):
                row[start : start + len(note)] = note
    return grid
