"""Writing a layout as GDSII and OASIS, with companion files for KLayout and gdsfactory."""
