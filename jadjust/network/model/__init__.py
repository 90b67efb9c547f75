"""A network as data: points, observations, their kinds and equations, and epochs."""
