"""The equations of an adjustment in compiled form: linearize, whiten, factor, step.

- `vectors`: observations that are judged together
- `model`, `condition_model`: evaluate a user's functions for all members
- `whitening`, `border`: weights and correlations, constraints and datum
- `system`: the protocol that the loops use
- `least_squares`, `helmert`: its two implementations
- `formulation`: picks the model and the system for a problem
"""
