"""A network as data. Only `equations` and `table` load JAX.

- `data`: points, observations and correlations, and the methods that build a network
- `kinds`: what each kind of observation joins, and `ja.Kind` for a kind of one's own
- `accuracy`: `ja.Accuracy`: sigmas as instrument makers state them
- `equations`: the observation equations
- `table`: a network as arrays, with the observations stacked by equation
- `misclosures`: how well observations fit approximate coordinates, without an adjustment
- `revision`: a network that was read in another way than it was written
- `faces`: readings in both faces of the telescope
- `rounds`: the means of both faces and several rounds
- `corrections`: a station's scale, refraction and tilt as extra unknowns
- `slips/`: input that does not say what its author meant: units, heights and names
- `exclusions`: the record of what an adjustment leaves out, and why
- `series`: many epochs of one network as arrays
- `times`: their times, as seconds and as text
- `zones`: time zones
"""
