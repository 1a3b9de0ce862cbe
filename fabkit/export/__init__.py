"""Files for machines: masks, etch tables and instrument scripts."""
