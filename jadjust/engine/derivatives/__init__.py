"""Derivatives of solutions and statistics. The loops know nothing of them.

- `tangents`: gives a batch the derivatives of a function of one member
- `masking`: keeps missing observations from spoiling a derivative
- `implicit`: the implicit function theorem, for a solution and for its statistics
"""
