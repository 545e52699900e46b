"""Return maps and their fixed points, for one state or for many."""
