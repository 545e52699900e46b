"""One orbit in each cell of a grid of parameters."""
