"""The table parser, which reads tables as people save them: text with any separator, or a workbook.

A file passes through these modules in order:

1. `rows` (for text) or `workbook` splits it into a grid of cells.
2. `shape` finds which columns hold the table, helped by `side_notes`.
3. `surroundings` excludes the summaries above and below the table, and the notes beside it.
4. `layout` finds the rows of data. `headings` interprets the rows above them, and `numbers` the cells.

`reading` holds the entry points, `table` the result, and `vocabulary` the words that mark a heading. The
rules are heuristics. Whatever is inferred or skipped gets a note, and what remains ambiguous is refused.
"""

from fabkit.core.tables.reading import read_table, read_tables, text_tables
from fabkit.core.tables.table import Column, Table

__all__ = ["Column", "Table", "read_table", "read_tables", "text_tables"]
