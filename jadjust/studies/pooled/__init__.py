"""One Monte Carlo study on several networks.

- `result`: `PooledStudy`, with the means of their figures.
- `run`: `study_many`.
"""
