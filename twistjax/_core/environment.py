"""Switches that a user sets in the environment."""

import os


def is_set(variable: str) -> bool:
    """Whether the switch is on."""
    return os.environ.get(variable, "").lower() not in ("", "0", "false", "no")
