"""A layout as GDSII and OASIS, with KLayout's side files."""
