"""Refractive indices: tables and mixing rules."""
