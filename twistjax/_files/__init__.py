"""Saved results, tables and other files that users keep."""
