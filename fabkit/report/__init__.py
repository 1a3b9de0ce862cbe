"""Results, their page and their folder. Nothing here knows a subject."""
