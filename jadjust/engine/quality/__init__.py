"""What is computed after solving.

- `precision`: covariances and tests, for a fit and for chosen blocks of a batch
- `suspects`: the observations that would explain a misfit
- `defect`: the directions that no observation determines
"""
