"""Maps, trajectories and periodic orbits of one system."""
