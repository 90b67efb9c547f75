"""Least-squares problems and their solvers. Knows nothing of surveying.

From the bottom up:

- `status`, `reliability`: how an adjustment ended, and the critical values of its tests
- `jaxtools/`: pytrees, compiling, and running batches on all cores
- `problem/`: what a user states, and its analysis on the host
- `equations/`: the equations in compiled form, behind the `System` protocol
- `iterate/`: the one Gauss-Newton loop
- `robust/`: weight functions and the one reweighting loop
- `padded/`: small problems in the shape of a size class, so that they share their programs
- `batch/`: the compiled programs, and the choice among them
- `derivatives/`: derivatives of solutions and statistics
- `quality/`: precision, suspects and the rank defect
- `fit`, `solve`: the result, and the public solvers
- `shorthands`: `solve_conditions` and `root`
- `ahead`: compiles the programs of one adjustment side by side
- `sequential/`: adjustment one observation at a time
"""
