"""Normal equations: factor, solve and selected inverse. Knows nothing of models."""

import jax

jax.config.update("jax_enable_x64", True)
