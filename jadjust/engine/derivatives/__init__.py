"""Derivatives of solutions and statistics, by the implicit function theorem."""
