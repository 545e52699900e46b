"""How many members of a large seeded family are tested."""

import os


def sample(whole, few):
    """`make test-families` runs them all, and any other run the first few."""
    return whole if os.environ.get("TWISTJAX_WHOLE_FAMILIES") else few
