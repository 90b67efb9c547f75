"""From what was recorded in the field to a network. Nothing here knows a file format or loads JAX.

- `records`: raw sights, staff readings and stored points, which every reader of field files fills
- `instrument`: an instrument's accuracy, and the sigma of each observation from it
- `settings`: the choices that a field file leaves open
- `selection`: the records that take part, with a note of those that do not
- `circles`: where the circle was turned, and which sets are rounds of one
- `reused_names`: detail points that were given the name of an earlier one
- `pointings`: from sights to single values, and to the means of their faces and rounds
- `lengths`: the length and rise of each line, for sigmas and curvature
- `sights`: from those values to observations: curvature, scale, the plane and the sigmas
- `levelling`: from staff readings to height differences
- `turning_points`: names that stand for another peg in each levelling line
- `coordinates`: control, and stored coordinates that serve as start values
- `checks/`: what the readings say of themselves before any adjustment
- `building`: all of these in their order
"""
