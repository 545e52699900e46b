"""A model's flow over an interval, by either method, and the decision of a call's method and scale."""
