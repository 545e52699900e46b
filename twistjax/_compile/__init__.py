"""Compile functions of a system, and keep the programs."""
