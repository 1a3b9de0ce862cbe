"""Plain tables as people save them: text with any separator, or a workbook."""

from fabkit.core.tables.reading import read_table, read_tables, text_tables
from fabkit.core.tables.table import Column, Table

__all__ = ["Column", "Table", "read_table", "read_tables", "text_tables"]
