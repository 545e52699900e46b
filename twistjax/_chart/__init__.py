"""How many stable orbits coexist, over two parameters."""
