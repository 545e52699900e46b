"""Many cells at once: parameter sweeps, searches for coexisting orbits, and basins."""
