"""Many epochs of one network: their adjustment as a batch, and what moved between them.

- `run`: `ja.epochs`: checks the options, and sorts out the new epochs
- `monitor`: leads their batches through `adjustment/` and `analysis/`
- `settings`: the choices that hold for all epochs of a job
- `criteria`: limits, baseline and the other choices that may change from run to run
- `record`: what is kept of every epoch, as arrays and as the rows that users get
- `adjustment/`: adjusts each epoch in a datum of its own
- `similarity`: fits epochs onto one another, and transforms their covariances
- `analysis/`: compares the adjusted epochs with the baseline
- `assessment/`: judges the record by the criteria
- `velocity`, `joint`: velocities from the time series, and from one adjustment of all epochs
- `findings`: the verdicts, limits and warnings as of the last epoch
- `figures`, `document`, `result`: what a result lists, its JSON file, and `ja.Monitoring`
- `generate`: generated epochs for examples, tests and benchmarks
"""
