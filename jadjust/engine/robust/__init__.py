"""Robust estimation.

- `weight_functions`: the protocol, and the built-in functions
- `pope`: Pope's test, and the simulation of its critical value
- `high_breakdown`: least trimmed squares and the MM-estimator
- `estimators`: `Robust`, which adds a scheme to a function, and both as text
- `sizes`: the residuals that a function is given, of observations or whole vectors
- `subsets/`: the search for the start of LTS and MM
- `reweighting`: the one reweighting loop
- `sharing`: one program for several weight functions
- `neighbours`: its residuals and weights for correlated observations
- `least_absolute`: its weights for the L1 estimate
- `low_rank`: many of its cumulative reweightings at once
- `working_set`: the same in a large network
- `huber`, `snooping`: these two estimators without a new factor, from a `reference`
- `shared_factor`: where they apply
"""
