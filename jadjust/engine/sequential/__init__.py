"""Sequential adjustment, in which observations go into a state one at a time."""
