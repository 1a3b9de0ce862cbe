"""The table parser, which reads tables as people save them: text with any separator, or a workbook.

A file passes through these modules in order:

1. `rows` (for text) or `workbook` splits it into a grid of cells.
2. `shape` finds which columns hold the table, and which hold notes beside it.
3. `layout` finds the rows of data, between any summaries above and below the table.
4. `headings` interprets the rows above the data, and `numbers` the cells.

`reading` holds the entry points, `table` the result, and `vocabulary` the words that mark a row of headings.
The rules are heuristics. Whatever is inferred or skipped gets a note, and what remains ambiguous is refused.
`schema` then gives each column its quantity and unit, `axes` does so for an axis, and `columns` reads them.

The heuristics examine only the beginning of a long cell, line or row, and only a sample of a long table, so
that a huge or malformed file is parsed in bounded time. `rows` defines the shared limits. Raising a limit
slows the parser, and lowering it may hide a heading. None of them limits the numbers that are returned.
"""

from fabkit.core.tables.reading import read_table, read_tables, text_tables
from fabkit.core.tables.table import Column, Table

__all__ = ["Column", "Table", "read_table", "read_tables", "text_tables"]
