"""Checks, without a GPU, that a program could run on one."""

import re
from contextlib import contextmanager

import jax


def assert_lowers_for_cuda(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in text
    assert_suits_cuda(text)


def assert_suits_cuda(text):
    for target in re.findall(r"custom_call @(\w+)", text):
        assert "callback" not in target and "lapack" not in target


@contextmanager
def compilations():
    """A list that gains an entry for each program that is lowered."""
    seen = []

    def listen(event, *_, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
