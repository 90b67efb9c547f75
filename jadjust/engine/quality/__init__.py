"""What is computed after solving: precision, suspect observations and the rank defect."""
