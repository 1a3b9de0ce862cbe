"""Interpreting the rows above a table's numbers as headings, units, sample names or notes.

The *key column* is the one whose number marks a row of data, usually the spectral axis (see `TableShape`).
The other numeric columns are the *value columns*. An *axis heading* names a spectral axis, as "Wavelength"
and "E (eV)" do. A *label* is a column's cell in a second header row, and often names the sample.

A row's *score* is the sum of its cells' `heading_score`. A *clear heading* such as "Time (s)" contributes 2,
and other text that mentions a physical quantity contributes 1. The `separator` is that of the text's columns,
or None for a workbook's sheet. The rules and their thresholds are heuristics for the layouts that people and
programs write.
"""

import re
from dataclasses import dataclass

from fabkit.core.tables.numbers import UNIT, is_number
from fabkit.core.tables.rows import SCAN_LENGTH, SCAN_WIDTH, SPACES, CellGrid, cell_at, filled_width
from fabkit.core.tables.schema import MAX_HEADING_LENGTH
from fabkit.core.tables.shape import TableShape
from fabkit.core.tables.vocabulary import (
    are_units,
    heading_score,
    is_axis_heading,
    is_clear_heading,
    is_row_name_heading,
    is_summary_label,
    may_be_heading,
    with_unit,
)

_MAX_HEADER_ROWS = 100
"""How many comments, and how many other rows, are searched above the numbers. It bounds the time taken."""
_COMMENT_MARK = re.compile(r"^\s*(?:#+|//|!|%\s|%%|%(?=(?i:wave|lam|wl))|;\s)\s*")
"""Matches the mark that starts a comment. A % counts only where it cannot be a unit, as it is in %R."""
_WORD_AND_UNIT = re.compile(
    r"(?i:current (?=density)|etch(?:ing)? (?=time)|refractive (?=index)|photon (?=energy))?"
    rf"\S+(?:\s+(?:in |/ ?)?(?:[(\[][^)\]]{{0,40}}[)\]]|(?:{UNIT})(?!\S)))?"
)
"""Matches one heading in a line that is separated by spaces: a name, and the unit after it, if any."""


@dataclass(frozen=True)
class TableHeader:
    """The heading of each column, and its label from a second row, which often names the sample."""

    headings: list[str]
    labels: list[str]
    rows: list[int]
    """The indices of the header's rows in the grid."""


@dataclass(frozen=True)
class _Row:
    """A candidate row of the header, with its index and its cells as `_heading_cells` gives them."""

    index: int
    cells: list[str]
    is_comment: bool

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def number_count(self) -> int:
        return sum(map(is_number, self.cells[:SCAN_WIDTH]))

    @property
    def score(self) -> int:
        """The total heading score of the first 12 filled cells, or 0 for a comment that reads as prose.

        The limit keeps wide tables fast, and is well above the two cells that identify a row of headings.
        """
        return 0 if self.is_comment and self.is_prose else sum(map(heading_score, self.filled[:12]))

    @property
    def is_prose(self) -> bool:
        """Whether a cell after the first ends in a comma or a colon, as a word in a sentence may."""
        return any(cell.endswith((",", ":")) for cell in self.filled[1:])


def find_header(grid: CellGrid, above: range, shape: TableShape) -> TableHeader:
    """Return the header among the rows `above` the numbers, or raise `InputError` if it is unclear.

    Comments and notes may stand between the header and the numbers.
    """
    separator = grid.separator
    commented = {index for index in above if _is_commented(grid.rows[index], shape, separator)}
    uncommented = [index for index in above if index not in commented]
    nearest = sorted(sorted(commented)[-_MAX_HEADER_ROWS:] + uncommented[-_MAX_HEADER_ROWS:])
    rows = [_Row(at, _heading_cells(grid.rows[at], shape, separator), at in commented) for at in nearest]
    rows = [row for row in rows if not (row.is_comment and _is_commented_data(row, shape))]
    if heading_row := _find_heading_row(rows, shape):
        below = [row for row in rows if row.index > heading_row.index]
        if stray := next((row for row in below if _is_stray(row, shape)), None):
            raise grid.error(stray.index)
        rows = [row for row in rows if row.index <= heading_row.index]
        if are_units(heading_row.cells):  # the names then stand higher up, and comments may lie in between
            rows = [row for row in rows if row is heading_row or not row.is_comment or row.score]
        units = [row for row in below if row.filled and are_units(row.cells) and len(row.cells) > 1]
        samples = [row for row in below if row not in units and _names_samples(row, shape)]
        rows += units[:1] + ([] if separator == SPACES else samples[:1])
    # A header has at most three rows: the names, the units and the sample labels.
    header = _combine_header_rows(rows[-3:], shape)
    if separator not in (None, SPACES) and _are_ambiguous(header.headings, shape):
        problem = f"has {len(header.headings)} headings, but the rows have {shape.width} cells."
        advice = "Give each column a heading, and separate the headings like the numbers."
        raise grid.error(min(header.rows), f"{problem} {advice}")
    return header


def _is_commented(row: list[str], shape: TableShape, separator: str | None) -> bool:
    """Return whether a row starts with a comment mark. A lone # in a full row is a heading instead."""
    first = row[0] if row[0].strip() else cell_at(row, shape.first_column)
    is_heading = first.strip() == "#" and filled_width(row) == shape.width and separator != SPACES
    return _COMMENT_MARK.match(f"{first} ") is not None and not is_heading


def _is_commented_data(row: _Row, shape: TableShape) -> bool:
    """Return whether a comment is a disabled row of data: at least half numbers, with no axis heading."""
    return 2 * row.number_count >= len(row.filled) > 0 and not is_axis_heading(shape.key_cell(row.cells))


def _find_heading_row(rows: list[_Row], shape: TableShape) -> _Row | None:
    """Return the row that holds the headings, or None if no row qualifies.

    The search runs upward from the numbers. The nearest row with cells for about half of the numeric columns
    is chosen, unless a higher one is clearly the headings and scores better. A row is clear if it has an axis
    heading in the key column, or if it has no numbers, a plausible key heading, and either a score of 3 or an
    axis heading among its first three cells. A clear heading and one more named quantity score 3.
    """
    best, is_past_text = None, False
    for row in reversed(rows):
        key = shape.key_cell(row.cells)
        is_axis = is_axis_heading(key)
        has_names = sum(not is_number(cell) for cell in row.filled) > 1
        is_wide_enough = len(row.filled) >= min(len(shape.numeric), max(2, len(shape.numeric) // 2))
        if is_wide_enough and len(row.filled) > 1 and (has_names or (is_axis and shape.width > 2)):
            has_key_heading = may_be_heading(key)
            has_axis = any(map(is_axis_heading, row.filled[:3]))
            is_clear = is_axis or ((row.score >= 3 or has_axis) and not row.number_count and has_key_heading)
            if best is None:
                # A comment higher up, such as "made by ALD", is not the headings of three columns.
                is_remark = row.is_comment and row is not rows[-1] and not has_key_heading
                is_better = is_clear or not (is_past_text or is_remark)
            elif best.is_comment and not row.is_comment and not is_past_text:
                is_better = row.score >= best.score
            else:
                # A comment never replaces an ordinary row that scores as much as one clear heading.
                is_outranked = row.is_comment and not best.is_comment and best.score > 1
                is_better = is_clear and row.score > best.score and not is_outranked
            best = row if is_better else best
            if best is row and is_clear and not row.is_comment:
                break
        elif is_axis and not row.is_comment and not is_past_text and (best is None or not best.score):
            return row
        is_past_text |= not row.is_comment
    return best


def _names_samples(row: _Row, shape: TableShape) -> bool:
    """Return whether a row under the headings labels the value columns, as sample names or angles do."""
    key = shape.key_cell(row.cells)
    values = shape.value_cells(row.cells)
    if row.is_comment or not any(values) or any(row.cells[: shape.key]):
        return False
    has_key_heading = is_clear_heading(key) or is_row_name_heading(key)
    return not key or (len(values) > 1 and all(values) and has_key_heading)


def _is_stray(row: _Row, shape: TableShape) -> bool:
    """Return whether a row under the headings looks like data whose key cell is damaged.

    Such a row has numbers in all of two or more value columns, and is not a comment, a row of sample labels
    or a summary such as "Mean".
    """
    is_note = row.is_comment or _names_samples(row, shape) or any(map(is_summary_label, row.filled[:2]))
    return shape.has_all_values(row.cells) and not is_note


def _combine_header_rows(rows: list[_Row], shape: TableShape) -> TableHeader:
    """Return the headings, the sample labels, and the rows that they come from.

    `rows` are the last three candidates at most. A row of units is merged into the headings above it, and the
    labels may stand above or below the headings. All three lists are empty if there is no header.
    """
    header: list[_Row] = []
    for row in reversed(rows):
        cells, filled = row.cells, row.filled
        # A unit, or a sample's name, may stand over the values alone.
        is_lone = len(filled) == 1 and len(cells) > 1 and not any(cells[: shape.first_column])
        is_lone_heading = is_lone and (not cell_at(cells, shape.first_column) or are_units(cells))
        is_lone_heading |= is_lone and is_axis_heading(shape.key_cell(cells))
        is_label_row = bool(header and filled) and len(cells) >= shape.width
        is_setting = _is_setting(filled) and not (header or is_axis_heading(filled[0]))
        if not (len(filled) > 1 or is_lone_heading or is_label_row) or is_setting:
            break
        # Above six or more columns, a row of at most a third of the width (half, for a comment) is a title.
        if not header and shape.width >= 6 and (3 - row.is_comment) * filled_width(cells) <= shape.width:
            break
        header.insert(0, row)
    if not header:
        return TableHeader([], [], [])
    for index in range(len(header) - 1, 0, -1):
        names, units = header[index - 1], header[index]
        if are_units(units.cells) and len(names.filled) > 1 and not _is_setting(names.filled):
            padded = units.cells + [""] * len(names.cells)
            headings = [with_unit(name, unit) for name, unit in zip(names.cells, padded, strict=False)]
            labels = header[-1].cells if units is not header[-1] else []
            return TableHeader(headings, labels, [row.index for row in header[index - 1 :]])
    last = header[-1]
    if len(header) > 1:
        upper = header[-2]
        upper_is_heading = is_clear_heading(shape.key_cell(upper.cells)) or len(last.filled) == 1
        scores_lower = last.score < upper.score and not upper.number_count
        last_is_weaker = scores_lower or not shape.key_cell(last.cells)
        if upper_is_heading and last_is_weaker and _names_samples(last, shape):
            return TableHeader(upper.cells, last.cells, [upper.index, last.index])
        if _labels_the_headings(upper, last, shape):
            return TableHeader(last.cells, upper.cells, [upper.index, last.index])
    return TableHeader(last.cells, [], [last.index])


def _labels_the_headings(upper: _Row, headings: _Row, shape: TableShape) -> bool:
    """Return whether the row above the headings names the samples, and is not a title, setting or summary.

    In a table of one or two columns, such a row cannot be told from a setting such as "Sample, A7". It is
    therefore accepted there only above a single heading, and only if its key cell is blank.
    """
    key = shape.key_cell(upper.cells)
    if len(headings.filled) == 1:
        return not key and not any(upper.cells[: shape.first_column])
    if min(filled_width(upper.cells), filled_width(headings.cells)) - shape.first_column <= 2:
        return False
    if any(upper.cells[: shape.first_column]) or any(map(is_summary_label, upper.filled[:2])):
        return False
    has_key_heading = (is_row_name_heading(key) or is_clear_heading(key)) and not upper.is_prose
    if len(set(headings.filled)) < len(headings.filled):
        return has_key_heading or is_number(key) or not upper.number_count
    return has_key_heading and not upper.number_count and (headings.is_comment or not upper.is_comment)


def _is_setting(cells: list[str]) -> bool:
    """Return whether a row's filled cells are a name and a value, such as "Averages,10" or "Sample:,A7"."""
    if len(cells) != 2:
        return False
    return cells[0].endswith((":", "=")) or (is_number(cells[1]) and not re.match(r"(?i)wave|λ", cells[0]))


def _heading_cells(row: list[str], shape: TableShape, separator: str | None) -> list[str]:
    """Return a row's cells as headings, without a comment mark, and one for each column if possible.

    Headings are often separated differently from the numbers below them, so several ways of splitting are
    tried. If none gives one heading per column, the whole line is returned as a single cell.
    """
    width = shape.width
    cells = [cell.strip().strip("\ufeff\u200b") for cell in row]
    first = shape.first_column if not cells[0] and shape.first_column < len(cells) else 0
    cells[first] = _COMMENT_MARK.sub("", f"{cells[first]} ").strip()
    if separator is None:
        return cells + [""] * (width - len(cells))
    if separator != SPACES and len(cells) > 1:
        return _align_headings(cells, shape)
    cells = cells if cells[0] else cells[1:]
    line = " ".join(cells)[:SCAN_LENGTH]
    words = _WORD_AND_UNIT.findall(line)
    for parts in (re.split(r"\s*[,;\t]\s*", line), words, cells):
        if len(parts) == width and (separator == SPACES or parts is not words or re.search(r"[(\[_]", line)):
            return parts
    # Names of several words, each closed by its unit: "Photon energy (eV) Total reflectance (%)".
    parts = [part.strip() for part in re.split(r"(?<=[)\]])\s", line)]
    return parts if len(parts) == width else [line]


def _align_headings(cells: list[str], shape: TableShape) -> list[str]:
    """Return headings that have too many or too few separators, each moved over its own column.

    The cells are returned unchanged if that fails, or if the table is too wide to have been typed by hand.
    """
    filled = [cell for cell in cells if cell]
    count = len(shape.filled)
    # A comma before its unit may have split each heading in two.
    if count > SCAN_WIDTH or len(filled) > 2 * SCAN_WIDTH:
        return cells
    if len(filled) > count:
        filled = _rejoin_headings(filled)
    elif len(cells) < shape.width:
        pieces = [piece for cell in filled for piece in _split_heading(cell, filled)]
        # R's write.table gives the column of row names no heading.
        is_shifted = shape.has_row_names and is_clear_heading(filled[0] if filled else "")
        filled = pieces if len(pieces) == count else [""] * is_shifted + filled
    is_aligned = all(cell_at(cells, index) == cell for index, cell in zip(shape.filled, filled, strict=False))
    lacks_heading = any(not cell_at(cells, index) for index in shape.numeric)
    is_unchanged = filled == [cell for cell in cells if cell]
    if len(filled) != count or is_aligned or (is_unchanged and not lacks_heading):
        return cells
    placed = dict(zip(shape.filled, filled, strict=True))
    return [placed.get(index, "") for index in range(max(shape.filled) + 1)]


def _rejoin_headings(cells: list[str]) -> list[str]:
    """Return the cells with headings like "Wavelength, nm" or "R (s, 45°)" rejoined at their commas."""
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


def _split_heading(cell: str, neighbours: list[str]) -> list[str]:
    """Return the headings in a cell that holds several, or else a list of the cell alone.

    A split is accepted if every piece is a clear heading, or has the same stem as a neighbouring cell.
    """
    stems = {_stem(other) for other in neighbours if other != cell}
    after_brackets = re.split(r"(?<=[)\]])\s+", cell)
    at_separators = re.split(r"\s*[,;\t]\s*|\s{2,}", cell)
    for pieces in (at_separators, after_brackets, _WORD_AND_UNIT.findall(cell[:SCAN_LENGTH])):
        if len(pieces) > 1 and all(is_clear_heading(piece) or _stem(piece) in stems for piece in pieces):
            return pieces
    return [cell]


def _stem(heading: str) -> str:
    """Return a heading without its distinguishing number or letter: "pos" for both pos.1 and pos.2."""
    return re.sub(r"[ ._-]?\d+$|[._-]\w$", "", heading[:MAX_HEADING_LENGTH])


def _are_ambiguous(headings: list[str], shape: TableShape) -> bool:
    """Return whether there are too few headings, and reading their spaces as separators would give enough."""
    if not headings or len(headings) > max(shape.numeric):
        return False
    words = (_WORD_AND_UNIT.findall(cell[:SCAN_LENGTH]) for cell in headings if not is_clear_heading(cell))
    return len(headings) + sum(len(found[1:]) for found in words) == shape.width
