"""Network design: pre-analysis, and the search for repetitions and places.

- `items`: which observations one sighting yields, and what it costs.
- `space`: what a design may change and what it aims at, checked and turned into arrays.
- `analysis`: the precision and reliability that a network promises.
- `objective`: the criterion and the constraints as one differentiable function.
- `search`: fractional repetitions and places by gradient, then whole repetitions.
- `result`: `Design`.
- `run`: `design`, and the planned network.
"""
