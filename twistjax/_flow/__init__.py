"""The fast method's flow over an interval of time, and the maps that are built from it."""
