"""Readers of files of optical constants."""
