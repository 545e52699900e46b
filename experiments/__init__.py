"""Short scripts of public calls. Run one with `python -m experiments.NAME --out DIR`."""
