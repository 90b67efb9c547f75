"""How well coordinates fit the ties, and how to make them fit better.

- `misfit`: the misclosures of many ties at once, with their tolerances and slopes.
- `least_squares`: the one Levenberg-Marquardt loop of the start coordinates.
- `search`: small clusters of points that no construction reaches, solved from random starts.
"""
