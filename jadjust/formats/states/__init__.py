"""Files from which work goes on later: sequential and monitoring states, and checkpoints."""
