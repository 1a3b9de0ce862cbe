"""`calibrate` and `replay`, the commands that work on an etch process."""
