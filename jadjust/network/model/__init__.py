"""A network as data. Only equations.py and table.py load JAX.

data.py        points, observations and correlations, and the methods that build a network
kinds.py       what each kind of observation joins, and `ja.Kind` for a kind of one's own
accuracy.py    `ja.Accuracy`: sigmas as instrument makers state them
equations.py   the observation equations
table.py       a network as arrays, with the observations stacked by equation
exclusions.py  the record of what an adjustment leaves out, and why
series.py      many epochs of one network as arrays
times.py       the times of epochs
"""
