"""Compares linearizers and step rules on one problem.

- `result.py`: `Comparison`, with a `MethodResult` for each method.
- `runner.py`: measures one method, from the given start and from scattered ones.
- `run.py`: `compare`, and the methods that it knows.
"""
