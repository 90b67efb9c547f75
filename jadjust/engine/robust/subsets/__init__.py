"""The start of `LTS` and `MM`, which comes from many small subsets of the observations.

- `steps`: one step for many sets of weights
- `choice`: the subsets
- `search`: the best solution that they lead to
"""
