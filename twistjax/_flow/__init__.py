"""The fast method's flow, the return map and its fixed points, and the decision of a call's method and scale."""
