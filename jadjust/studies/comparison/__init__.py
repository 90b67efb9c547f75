"""Compares linearizers and step rules on one problem.

- `result`: `Comparison`, with a `MethodResult` for each method.
- `runner`: measures one method, from the given start and from scattered ones.
- `run`: `compare`, and the methods that it knows.
"""
