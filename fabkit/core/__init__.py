"""Infrastructure that every package shares: errors, files, tables, progress reports and parallel work."""
