"""Survey networks: from points and observations to adjusted coordinates.

- `model/`: a network as plain data and as arrays, with the observation equations
- `starts/`: start coordinates for the points that have none
- `field/`: raw sights and staff readings, their checks, and the observations that they give
- `problem/`: the least-squares problem of a network, its datum, and what must be left out
- `network`: `ja.Network`, the public class above the plain data
- `joining`: one network of several
- `adjustment/`: `ja.adjust` and its result
- `extension`: `ja.extend`, which adds a later survey to a finished adjustment
- `generate`: generated networks for examples, tests and benchmarks
"""
