"""Many epochs of one network: their adjustment as a batch, and what moved between them.

run.py         `ja.epochs`: checks the options, and leads the batches through both folders
settings.py    the choices that hold for all epochs of a job
record.py      what is kept of every epoch, as arrays and as the rows that users get
adjustment/    adjusts each epoch in a datum of its own
similarity.py  fits epochs onto one another, and transforms their covariances
analysis/      compares the adjusted epochs with the baseline
velocity.py    velocities from the time series, or from one adjustment of all epochs
result.py      `ja.Monitoring`, and the plain data of its JSON file
generate.py    generated epochs for examples, tests and benchmarks
"""
