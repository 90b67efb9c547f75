"""Helpers for JAX itself. They know nothing of least squares.

- `pytrees`: settings and functions that cross `jit`, and trees with members on the last axis
- `closures`, `digest`: a user's function as its trace and its values, and what tells traces apart
- `disturbed`: a trace with errors put in, to see whether they matter
- `compiling`, `executables`: compiles each program once, and keeps it in memory and on disk
- `unroll`, `elementary`: vector code for small functions and for arctan2
- `chunks`: compiled loops over the members of a batch
- `stages`: the programs that a batch passes through
- `dispatch`: sends it through them on all cores
- `resident`: the same on an accelerator, where it stays
"""
