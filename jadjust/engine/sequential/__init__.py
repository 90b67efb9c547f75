"""Sequential adjustment, in which observations go into a state one at a time.

- `state`: `ja.sequential` and the `SequentialState` that it returns.
- `arguments`: checks what a user passes to a state.
- `recursion`: the compiled programs, which add and remove observations and let time pass.
- `log`: which observations went in and which were rejected, kept on the host.

The four forms in which a state may hold its covariance are in `jadjust.linalg.updates`.
"""
