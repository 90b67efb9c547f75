"""Monte Carlo studies of estimators. Each file builds only on those above it.

- `noise.py`: the kinds of simulated noise.
- `settings.py`: the checked settings, with their estimators and scenarios.
- `subject.py`: the problem with its truth, and what theory says of it.
- `draws.py`: the simulated observations of each trial.
- `intervals.py`: estimates with confidence intervals, from sums and histograms.
- `testability.py`: critical values, minimal biases, and tests that cannot be told apart.
- `experiment.py`: adjusts a chunk of trials, and reduces it to a tally of sums.
- `records.py`: from the tally to the rows of the result.
- `result.py`: `Study`, and the replay of one trial.
- `identity.py`: whether a checkpoint belongs to a study.
- `cluster.py`: chunks on Dask workers.
- `running.py`: `study`.
- `tuning.py`: `tune`, which fits a weight function's settings to such trials.
"""
