"""What moved: displacements from the baseline, congruence tests and velocities."""
