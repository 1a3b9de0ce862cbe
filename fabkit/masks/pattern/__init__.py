"""The pattern of one unit cell on the lithography grid: its settings, lattice, bias, snapping and cutting."""
