"""Fits a weight function's settings to simulated trials.

- `run`: `tune`.
"""
