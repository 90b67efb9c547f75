"""Network design: pre-analysis, and the search for repetitions and places.

- `space.py`: what a design may change and what it aims at, checked and turned into arrays.
- `analysis.py`: the precision and reliability that a network promises.
- `objective.py`: the criterion and the constraints as one differentiable function.
- `descent.py`: L-BFGS with a line search on the host.
- `search.py`: fractional repetitions and places by gradient, then whole repetitions.
- `result.py`: `Design`.
- `run.py`: `design`, and the planned network.
"""
