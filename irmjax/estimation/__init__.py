"""Choosing the model from the data, solving it, and saying how far to trust the answer."""
