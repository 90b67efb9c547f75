"""Helpers for JAX itself: pytrees, compiling, and running batches on all cores."""
