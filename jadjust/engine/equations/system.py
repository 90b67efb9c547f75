"""What the loops need of an adjustment model."""

from typing import Any

from jax import Array


def linearized(system: Any, params: Array) -> Any:
    return system.linearize(params, system.first_steps(params), system.first_memory(params))
