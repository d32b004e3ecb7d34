"""Operators in files. docs/storage.md gives the format."""
