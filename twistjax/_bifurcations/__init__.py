"""Continuation of orbits and of their bifurcations."""
