"""What the bench gets: a recipe's tables, scripts and run sheet."""
