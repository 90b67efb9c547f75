"""Propagates the observations' errors to a derived quantity by Monte Carlo, as in JCGM 101.

- `origin`: the adjustment that the trials repeat, and which of its values the function takes.
- `quantity`: the user's function, linearized and evaluated for many trials.
- `trials`: draws the observations and adjusts them, a chunk at a time.
- `coverage`: coverage intervals of a sample, and whether the linear one agrees.
- `remarks`: what a reader must know beside the figures.
- `result`: `Propagation`.
- `summary`: puts the linear figures and those of the trials together.
- `run`: `propagate`.
"""
