"""Normal equations: factor, solve and selected inverse. Knows nothing of models.

- `algebra`: the protocol, which the next four implement
- `dense`, `sparse/`: one member at a time
- `lanes`: a factor for each of many members, which `schedule` runs
- `elimination`: its entries and recurrences
- `shared`: one factor for all members
- `rows`, `lapack`: operations on arrays with members on the last axis
- `updates`: the four forms of sequential adjustment
- `krylov`: a solver for a matrix that is known only by its products
- `host`, `nullspace`: a sparse factor and the null space, with SciPy
- `threads`: keeps BLAS on one thread
"""
