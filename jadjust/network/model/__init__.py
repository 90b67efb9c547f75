"""A network as data. Only `equations` and `table` load JAX.

- `data`: points, observations and correlations, and the methods that build a network
- `kinds`: what each kind of observation joins, and `ja.Kind` for a kind of one's own
- `accuracy`: `ja.Accuracy`: sigmas as instrument makers state them
- `equations`: the observation equations
- `table`: a network as arrays, with the observations stacked by equation
- `exclusions`: the record of what an adjustment leaves out, and why
- `series`: many epochs of one network as arrays, and their times
"""
