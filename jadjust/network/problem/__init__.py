"""From a network to a least-squares problem, with a reason for all that is left out."""
