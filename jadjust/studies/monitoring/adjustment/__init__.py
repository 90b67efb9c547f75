"""Takes epochs in, finds what each determines, and adjusts them as batches.

intake.py   turns what a user passes into epochs, and sorts out the known ones
problem.py  the one problem that all epochs of a series solve, and what each determines
batch.py    adjusts a batch of epochs, and tries the doubtful ones again
"""
