"""What a user states, and its analysis on the host.

- `definition`, `conditions`: `Problem`, `Group` and `Conditions`
- `covariance`, `parameters`, `datum`: sigmas and correlations, the flat vector, a free datum
- `linearizers`, `stop`: `Autodiff`, `Secant` and the stopping rule
- `plan`: index tables, and the linear algebra that suits them
"""
