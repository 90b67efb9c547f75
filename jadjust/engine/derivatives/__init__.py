"""Derivatives of solutions and statistics. The loops know nothing of them.

- `tangents`: gives a batch the derivatives of a function of one member
- `stationary`: the implicit function theorem at a minimum
- `masking`: keeps missing observations from spoiling a derivative
- `implicit`: applies these to a solution and to its statistics
"""
