"""Estimators that begin from many small subsets, and so survive outliers at leverage points.

- `functions`: `LTS` and `MM`, and what each minimizes
- `subsets`: the subsets from which the search begins
- `search`: the best solution that they lead to
"""
