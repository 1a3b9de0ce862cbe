"""The presentation of a mask: its keys, tables and files, and its sections and figures in the report."""
