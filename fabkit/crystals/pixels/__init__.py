"""The search for the pixel cell with the widest gap."""
