"""Monte Carlo studies of estimators. Each file builds only on those above it.

- `subject`: the problem with its truth, and what theory says of it.
- `noise`: the built-in kinds of noise.
- `own/`: a user's noise, outliers, estimators and figures.
- `settings`: the checked settings, with their estimators and scenarios.
- `draws`: the simulated observations of each trial.
- `device_draws`: the same, drawn on the device.
- `intervals`: estimates with confidence intervals, from sums and histograms.
- `testability`: critical values, minimal biases, and tests that cannot be told apart.
- `measures`: what is measured in a trial, and its sums.
- `per_trial`: the table with a row for each adjustment.
- `experiment`: adjusts a chunk of trials, and reduces it to a tally of sums.
- `result`: `Study`, whose records come from the tally, and the replay of one trial.
- `identity`: whether a checkpoint belongs to a study.
- `cluster`: chunks on Dask workers.
- `streaming`: the loop over chunks, with the checkpoint and the per-trial file.
- `run`: `study`.
"""
