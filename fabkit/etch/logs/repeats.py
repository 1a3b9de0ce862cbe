"""Expanding a table of currents whose column `repeat` says how often each block of rows is etched."""

import numpy as np

from fabkit.core.arrays import Ints
from fabkit.core.errors import InputError
from fabkit.core.tables.schema import Entry, Schema
from fabkit.etch.logs.columns import CurrentLog
from fabkit.etch.schedule import MAX_STEPS

_REPEATS = Schema(
    count=Entry("repeats?|repetitions|repeat ?count|n ?repeats|cycles|loops", typical=(1, MAX_STEPS)),
    block=Entry("block|group"),
)
_MAX_NAMED_BLOCKS = 5
"""The most repeated blocks that the notice lists."""


def repeat_rows(log: CurrentLog, rows: Ints) -> Ints:
    """Return the table's `rows` in the order of etching, with each block repeated.

    A block is a run of consecutive rows with the same count, and with the same label in any column `block`.
    A column that numbers the cycles of a log (1, 1, 2, 2, 3, 3, …) holds no counts, and is left unused.
    """
    position, label_position = (min(log.find(_REPEATS, key), default=None) for key in ("count", "block"))
    table = log.table
    if position is None or not table.columns[position].has_numbers or not len(rows):
        return rows
    counts = table.numbers(position, blanks=True)[rows]
    if counts[0] in (0, 1) and counts[-1] >= counts[0] + 2 and np.isin(np.diff(counts), (0, 1)).all():
        return rows
    for row in rows[~(counts >= 1) | (counts != counts.round())][:1]:
        raise InputError(
            f"{table.location(row)}: the column {table.title(position)} needs a whole number of 1 or more. "
            "Write the count on every row of a repeated block, and 1 on a row that is etched once."
        )
    if counts.sum() > MAX_STEPS and counts.max() > 1:
        raise InputError(
            f"{table.name} has {counts.sum():,.0f} steps with its repeats, over the limit of {MAX_STEPS:,}. "
            f"Check the column {table.title(position)}."
        )
    log.used.add(position)
    is_start = np.diff(counts) != 0
    if label_position is not None:
        log.used.add(label_position)
        labels = np.array(table.text(label_position))[rows]
        is_start |= labels[1:] != labels[:-1]
    starts = np.flatnonzero(np.append(True, is_start))
    blocks = list(zip(np.split(rows, starts[1:]), counts[starts].astype(int).tolist(), strict=True))
    if repeated := [
        (table.lines[block[0]], table.lines[block[-1]], count) for block, count in blocks if count > 1
    ]:
        named = [
            (f"line {first} is" if first == last else f"lines {first} to {last} are")
            + f" etched {count:,} times"
            for first, last, count in repeated[:_MAX_NAMED_BLOCKS]
        ]
        others = ", and so on" * (len(repeated) > len(named))
        log.note(f"consecutive rows with one count repeat as a block, so {', '.join(named)}{others}.")
    return np.concatenate([np.tile(block, count) for block, count in blocks])
