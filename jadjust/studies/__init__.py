"""Many adjustments that answer one question. Each study has a folder.

- `montecarlo/`: `study`, which judges estimators on simulated observations.
- `pooled/`: `study_many`, which does so on several networks.
- `tuning/`: `tune`, which fits a weight function's settings to such trials.
- `monitoring/`: `epochs`, which finds the points that moved.
- `comparison/`: `compare`, which measures linearizers against each other.
- `design/`: `design`, which predicts and improves a planned network.
- `propagation/`: `propagate`, which gives a derived quantity its coverage interval.
- `arguments`: checks of the arguments that studies share, a network or problem among them.
- `progress`: the progress bar.
- `stored_settings`: how the settings in a stored file differ from those of this run.
"""
