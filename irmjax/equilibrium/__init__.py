"""Wardrop user equilibrium and its derivative."""
