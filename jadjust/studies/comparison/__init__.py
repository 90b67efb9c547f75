"""Compares linearizers and step rules on one problem."""
