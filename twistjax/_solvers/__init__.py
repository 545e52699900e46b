"""Integration, Newton's method and small algebra, for any equations."""
