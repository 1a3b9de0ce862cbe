"""What every layer shares: errors, files, tables, progress and parallel work."""
