"""From a network to a least-squares problem, with a reason for all that is left out.

- `definition`: builds the `Problem` of a network, or of a series of epochs
- `motions`: the shifts, rotation, scales and tilts that a datum settles
- `rigidity`: what the null space means: a missing datum, a hinge or a loose point
- `rereading`: prepares a network as it was meant, where it was written otherwise
- `preparation`: leaves out what is not determined, and chooses start values and the datum
- `correcting`: adds those corrections of the stations that the observations determine
- `planning`: the error-free values of a planned network
"""
