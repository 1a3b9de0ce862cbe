"""The rows above a table's numbers: which are headings, units and sample names, and which are notes."""

import re
from dataclasses import dataclass

from fabkit.core.tables.numbers import UNIT, is_number
from fabkit.core.tables.rows import SCAN_WIDTH, SPACES, cell_at, filled_width
from fabkit.core.tables.shape import Shape
from fabkit.core.tables.vocabulary import (
    are_units,
    heading_score,
    heads_an_axis,
    heads_row_names,
    is_clear_heading,
    names_a_summary,
    with_unit,
)

_ROWS_ABOVE = 100
_COMMENT_MARK = re.compile(r"^\s*(?:#+|//|!|%\s|%%|%(?=(?i:wave|lam|wl))|;\s)\s*")
_WORD_AND_UNIT = re.compile(
    r"(?i:current (?=density)|etch(?:ing)? (?=time)|refractive (?=index)|photon (?=energy))?"
    rf"\S+(?:\s+(?:in |/ ?)?(?:[(\[][^)\]]{{0,40}}[)\]]|(?:{UNIT})(?!\S)))?"
)


@dataclass(frozen=True)
class Header:
    headings: list[str]
    labels: list[str]
    rows: list[int]
    """Which of the rows above the numbers it takes up."""
    stray: int | None = None
    """A row between it and the numbers that is neither a note nor sound data."""
    is_unmatched: bool = False
    """Whether its headings are too few, and may belong to the columns in more than one way."""


@dataclass(frozen=True)
class _Row:
    place: int
    cells: list[str]
    is_comment: bool

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def numbers(self) -> int:
        return sum(map(is_number, self.cells[:SCAN_WIDTH]))

    @property
    def score(self) -> int:
        return 0 if self.is_comment and self.is_prose else sum(map(heading_score, self.filled[:12]))

    @property
    def is_prose(self) -> bool:
        return any(cell.endswith((",", ":")) for cell in self.filled[1:])


def find_header(above: list[list[str]], shape: Shape, separator: str | None) -> Header:
    """The header among the rows `above` the numbers. Comments and notes may stand under it."""
    commented = {place for place, row in enumerate(above) if _is_commented(row, shape, separator)}
    uncommented = [place for place in range(len(above)) if place not in commented]
    nearest = sorted(sorted(commented)[-_ROWS_ABOVE:] + uncommented[-_ROWS_ABOVE:])
    rows = [_Row(place, _cells(above[place], shape, separator), place in commented) for place in nearest]
    rows = [row for row in rows if not (row.is_comment and _is_commented_data(row, shape))]
    names = _row_of_names(rows, shape)
    stray = None
    if names is not None:
        below = [row for row in rows if row.place > names.place]
        stray = next((row.place for row in below if _is_stray(row, shape)), None)
        rows = [row for row in rows if row.place <= names.place]
        if are_units(names.cells):  # the names then stand higher up, and comments may lie in between
            rows = [row for row in rows if row is names or not row.is_comment or row.score]
        units = [row for row in below if row.filled and are_units(row.cells) and len(row.cells) > 1]
        samples = [row for row in below if row not in units and _names_samples(row, shape)]
        rows += units[:1] + samples[: separator != SPACES]
    headings, labels, taken = _stacked(rows[-3:], shape)
    is_unmatched = separator not in (None, SPACES) and _are_unmatched(headings, shape)
    return Header(headings, labels, sorted(row.place for row in taken), stray, is_unmatched)


def _is_commented(row: list[str], shape: Shape, separator: str | None) -> bool:
    """A lone # may also head a column of names."""
    first = row[0] if row[0].strip() else cell_at(row, shape.lead)
    is_heading = first.strip() == "#" and filled_width(row) == shape.width and separator != SPACES
    return _COMMENT_MARK.match(f"{first} ") is not None and not is_heading


def _is_commented_data(row: _Row, shape: Shape) -> bool:
    return 2 * row.numbers >= len(row.filled) > 0 and not heads_an_axis(shape.key_cell(row.cells))


def _row_of_names(rows: list[_Row], shape: Shape) -> _Row | None:
    """The nearest row that has a cell for each column, unless one above it is more plainly the headings."""
    best, is_past_text = None, False
    for row in reversed(rows):
        key = shape.key_cell(row.cells)
        is_axis = heads_an_axis(key)
        is_named = sum(not is_number(cell) for cell in row.filled) > 1
        fits = len(row.filled) >= min(len(shape.numeric), max(2, len(shape.numeric) // 2))
        if fits and len(row.filled) > 1 and (is_named or (is_axis and shape.width > 2)):
            is_keyed = heading_score(key) > 0 or heads_row_names(key)
            has_axis = any(map(heads_an_axis, row.filled[:3]))
            is_plain = is_axis or ((row.score >= 3 or has_axis) and not row.numbers and is_keyed)
            if best is None:
                # Three words in a comment higher up, such as "made by ALD", head no three columns.
                is_remark = row.is_comment and row is not rows[-1] and not is_keyed
                is_better = is_plain or not (is_past_text or is_remark)
            elif best.is_comment and not row.is_comment and not is_past_text:
                is_better = row.score >= best.score
            else:
                is_outranked = row.is_comment and not best.is_comment and best.score > 1
                is_better = is_plain and row.score > best.score and not is_outranked
            best = row if is_better else best
            if best is row and is_plain and not row.is_comment:
                break
        elif is_axis and not row.is_comment and not is_past_text and (best is None or not best.score):
            return row
        is_past_text |= not row.is_comment
    return best


def _names_samples(row: _Row, shape: Shape) -> bool:
    """Whether a row under the headings has a name, or an angle or the like, for the columns of values."""
    key = shape.key_cell(row.cells)
    values = shape.value_cells(row.cells)
    if row.is_comment or not any(values) or any(row.cells[: shape.key]):
        return False
    return not key or (len(values) > 1 and all(values) and (is_clear_heading(key) or heads_row_names(key)))


def _is_stray(row: _Row, shape: Shape) -> bool:
    others = shape.value_cells(row.cells)
    is_note = row.is_comment or _names_samples(row, shape) or any(map(names_a_summary, row.filled[:2]))
    return len(others) > 1 and all(map(is_number, others)) and not is_note


def _stacked(rows: list[_Row], shape: Shape) -> tuple[list[str], list[str], list[_Row]]:
    """The headings and samples' names in up to three rows, and the rows that hold them."""
    stack: list[_Row] = []
    for row in reversed(rows):
        cells, filled = row.cells, row.filled
        # A unit, or a sample's name, may stand over the values alone.
        is_lone = len(filled) == 1 and len(cells) > 1 and not any(cells[: shape.lead])
        lone_cell = is_lone and (not cell_at(cells, shape.lead) or are_units(cells))
        lone_cell |= is_lone and heads_an_axis(shape.key_cell(cells))
        lone_label = bool(stack and filled) and len(cells) >= shape.width
        is_setting = _is_setting(filled) and not (stack or heads_an_axis(filled[0]))
        if not (len(filled) > 1 or lone_cell or lone_label) or is_setting:
            break
        # Over a wide table, a title or comment with a separator or two in it is still one.
        if not stack and shape.width >= 6 and (3 - row.is_comment) * filled_width(cells) <= shape.width:
            break
        stack.insert(0, row)
    if not stack:
        return [], [], []
    for place in range(len(stack) - 1, 0, -1):
        names, units = stack[place - 1], stack[place]
        if are_units(units.cells) and len(names.filled) > 1 and not _is_setting(names.filled):
            padded = units.cells + [""] * len(names.cells)
            headings = [with_unit(name, unit) for name, unit in zip(names.cells, padded, strict=False)]
            return headings, stack[-1].cells if place < len(stack) - 1 else [], stack[place - 1 :]
    last = stack[-1]
    if len(stack) > 1:
        upper = stack[-2]
        is_headed = is_clear_heading(shape.key_cell(upper.cells)) or len(last.filled) == 1
        is_lesser = not shape.key_cell(last.cells) or (last.score < upper.score and not upper.numbers)
        if is_headed and is_lesser and _names_samples(last, shape):
            return upper.cells, last.cells, [upper, last]
        if _labels_the_headings(upper, last, shape):
            return last.cells, upper.cells, [upper, last]
    return last.cells, [], [last]


def _labels_the_headings(upper: _Row, headings: _Row, shape: Shape) -> bool:
    """Whether the row over the headings names the samples, and is no title, setting or summary."""
    key = shape.key_cell(upper.cells)
    if len(headings.filled) == 1:
        return not key and not any(upper.cells[: shape.lead])
    if min(filled_width(upper.cells), filled_width(headings.cells)) - shape.lead <= 2:
        return False
    if any(upper.cells[: shape.lead]) or any(map(names_a_summary, upper.filled[:2])):
        return False
    is_keyed = (heads_row_names(key) or is_clear_heading(key)) and not upper.is_prose
    if len(set(headings.filled)) < len(headings.filled):
        return is_keyed or is_number(key) or not upper.numbers
    return is_keyed and not upper.numbers and (headings.is_comment or not upper.is_comment)


def _is_setting(cells: list[str]) -> bool:
    """Whether a row is a line such as "Averages,10" or "Sample:,A7"."""
    if len(cells) != 2:
        return False
    return cells[0].endswith((":", "=")) or (is_number(cells[1]) and not re.match(r"(?i)wave|λ", cells[0]))


def _cells(row: list[str], shape: Shape, separator: str | None) -> list[str]:
    """A row's cells as headings. People often separate headings otherwise than the numbers below."""
    width = shape.width
    cells = [cell.strip().strip("\ufeff\u200b") for cell in row]
    first = shape.lead if not cells[0] and shape.lead < len(cells) else 0
    cells[first] = _COMMENT_MARK.sub("", f"{cells[first]} ").strip()
    if separator is None:
        return cells + [""] * (width - len(cells))
    if separator != SPACES and len(cells) > 1:
        return _aligned(cells, shape)
    cells = cells if cells[0] else cells[1:]
    line = " ".join(cells)[:2000]
    words = _WORD_AND_UNIT.findall(line)
    for parts in (re.split(r"\s*[,;\t]\s*", line), words, cells):
        if len(parts) == width and (separator == SPACES or parts is not words or re.search(r"[(\[_]", line)):
            return parts
    # Names of several words, each closed by its unit: "Photon energy (eV) Total reflectance (%)".
    parts = [part.strip() for part in re.split(r"(?<=[)\]])\s", line)]
    return parts if len(parts) == width else [line]


def _aligned(cells: list[str], shape: Shape) -> list[str]:
    """Headings with a separator too many or too few, each put over its own column."""
    filled = [cell for cell in cells if cell]
    count = len(shape.filled)
    if count > 200 or len(filled) > 400:
        return cells
    if len(filled) > count:
        filled = _rejoined(filled)
    elif len(cells) < shape.width:
        pieces = [piece for cell in filled for piece in _pieces(cell, filled)]
        # R's write.table gives the column of row names no heading.
        is_shifted = shape.first_names_rows and is_clear_heading(filled[0] if filled else "")
        filled = pieces if len(pieces) == count else [""] * is_shifted + filled
    is_placed = all(cell_at(cells, place) == cell for place, cell in zip(shape.filled, filled, strict=False))
    is_bare = any(not cell_at(cells, place) for place in shape.numeric)
    if len(filled) != count or is_placed or (filled == [cell for cell in cells if cell] and not is_bare):
        return cells
    placed = dict(zip(shape.filled, filled, strict=True))
    return [placed.get(place, "") for place in range(max(shape.filled) + 1)]


def _rejoined(cells: list[str]) -> list[str]:
    """Headings such as "Wavelength, nm" and "R (s, 45°)", which their own commas have split."""
    joined = cells[:1]
    for cell in cells[1:]:
        is_open = len(re.findall(r"[(\[]", joined[-1])) > len(re.findall(r"[)\]]", joined[-1]))
        if is_open:
            joined[-1] += f", {cell}"
        elif are_units([cell]) and not re.fullmatch(r"% ?[RT]", cell):
            joined[-1] = with_unit(joined[-1], cell)
        else:
            joined.append(cell)
    return joined


def _pieces(cell: str, neighbours: list[str]) -> list[str]:
    """The headings in a cell that holds several: each is plainly one, or is built like a neighbour."""
    stems = {_stem(other) for other in neighbours if other != cell}
    closed = re.split(r"(?<=[)\]])\s+", cell)
    for pieces in (re.split(r"\s*[,;\t]\s*|\s{2,}", cell), closed, _WORD_AND_UNIT.findall(cell[:2000])):
        if len(pieces) > 1 and all(is_clear_heading(one) or _stem(one) in stems for one in pieces):
            return pieces
    return [cell]


def _stem(heading: str) -> str:
    """A heading without the number or letter that tells it from its like: pos.1 and pos.2."""
    return re.sub(r"[ ._-]?\d+$|[._-]\w$", "", heading[:200])


def _are_unmatched(headings: list[str], shape: Shape) -> bool:
    """Whether headings stop short of the columns, and a space in one of them may stand for a separator."""
    if not headings or len(headings) > max(shape.numeric):
        return False
    words = [len(_WORD_AND_UNIT.findall(cell[:2000])) for cell in headings]
    spaced = [count for cell, count in zip(headings, words, strict=True) if not is_clear_heading(cell)]
    return len(headings) + sum(max(count - 1, 0) for count in spaced) == shape.width
