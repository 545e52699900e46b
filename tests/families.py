"""How much of a large family is tested. `make test-families` runs all of it, and any other run a sample."""

import os

WHOLE = bool(os.environ.get("TWISTJAX_WHOLE_FAMILIES"))


def sample(whole, few):
    """A count, a stride or a list of members. The `few` should still hold one of each kind."""
    return whole if WHOLE else few
