"""Files from which work goes on later.

- `archive`: the container of them all, NumPy arrays with a JSON header.
- `sequential`: the state of a sequential adjustment.
- `monitoring`: the state of a monitoring job.
- `files`: `ja.save_state` and `ja.load_state`, which choose between those two.
- `lock`: `ja.lock_state`, which lets only one run at a time change a state.
- `checkpoint`: `ja.Checkpoint`, the sums of a study's first trials.
- `trials`: `ja.TrialFile`, the rows of all its trials.
"""
