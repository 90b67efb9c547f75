"""The one Gauss-Newton loop.

- `convergence`: judges a step, and holds the tolerances
- `safeguards`: Levenberg-Marquardt damping, and the other answers to a bad step
- `iteration`: one iteration for all members
"""
