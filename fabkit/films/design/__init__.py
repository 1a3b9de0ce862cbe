"""Index profiles for a wanted reflectance."""
