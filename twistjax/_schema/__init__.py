"""What a saved file says about systems and results."""
