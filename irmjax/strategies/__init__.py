"""Strategies against local minima, each a method that wraps any other."""
