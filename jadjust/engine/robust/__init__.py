"""Robust estimation: weight functions, the reweighting loop, and its accelerations."""
