"""Checks on derivatives, and judgements of an adjusted matrix."""
