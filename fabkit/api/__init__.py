"""What users call: the table of kinds, and a function for each command. Paths end here."""
