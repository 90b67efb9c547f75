"""Many epochs of one network: their adjustment as a batch, and what moved between them.

- `run`: `ja.epochs`: checks the options, and leads the batches through both folders
- `settings`: the choices that hold for all epochs of a job
- `record`: what is kept of every epoch, as arrays and as the rows that users get
- `adjustment/`: adjusts each epoch in a datum of its own
- `similarity`: fits epochs onto one another, and transforms their covariances
- `analysis/`: compares the adjusted epochs with the baseline
- `velocity`: velocities from the time series, or from one adjustment of all epochs
- `result`: `ja.Monitoring`, and the plain data of its JSON file
- `generate`: generated epochs for examples, tests and benchmarks
"""
