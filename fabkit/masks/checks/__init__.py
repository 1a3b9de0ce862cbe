"""Design-rule checks on the drawn polygons and on pixel arrays, and the notices that they lead to."""
