"""Fit a circle to generated points, then compare ways of linearizing that fit."""

import numpy as np

import jadjust as ja

random = np.random.default_rng(0)
angles = np.linspace(0, 3, 40)
points = 12 * np.stack([np.cos(angles), np.sin(angles)], axis=1) + [100, 250]
points += random.normal(0, 0.003, points.shape)

problem, start = ja.models.circle(points, sigma=0.003)
fit = ja.solve(problem, start)
print(f"radius {fit.params['radius']:.4f} m, sigma {fit.variances()['radius'] ** 0.5:.4f} m\n")

rough = {"centre": [101.0, 248.0], "radius": 10.0}
print(ja.compare(problem, rough, methods=["autodiff", "secant", "secant-residual"], starts=0))
