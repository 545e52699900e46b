"""Choosing parameters by gradients."""
