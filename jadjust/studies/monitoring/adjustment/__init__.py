"""Takes epochs in, finds what each determines, and adjusts them as batches.

- `intake`: turns what a user passes into epochs
- `recognition`: sorts out those that are sent again, and joins the files of several stations
- `problem`: the one problem that all epochs of a series solve, and what each determines
- `separator`: the covariances between points, from few columns of the inverse
- `batch`: adjusts a batch of epochs, and tries the doubtful ones again
"""
