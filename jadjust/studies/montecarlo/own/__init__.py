"""What a user may bring to a study, each as one pure function.

- `checks`: tries such a function before any work, and explains why it cannot be used.
- `draws`: noise and outliers.
- `estimators`: `OwnEstimator`, a whole estimator.
- `figures`: `Trial`, and the figures that are computed from it.
"""
