"""Robust estimation.

- `weight_functions`, `settings`, `estimators`: the functions, `Robust`, and both as text
- `reweighting`: the one reweighting loop
- `least_absolute`: its weights for the L1 estimate
- `extrapolation`, `low_rank`: its accelerations of the ordinary and the cumulative scheme
- `shared_factor`, `conjugate`: Huber's estimate and data snooping on one factor for a batch
"""
