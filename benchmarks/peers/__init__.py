"""Other solvers, each run on the same members as jadjust."""
