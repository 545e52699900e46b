"""Which motions a system has: following starts to their attractors, and telling those apart."""
