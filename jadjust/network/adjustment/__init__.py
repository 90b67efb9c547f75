"""Adjusts a network, and gives the result in the user's names."""
