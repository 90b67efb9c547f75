"""Checks, without a GPU, that a program could run on one."""

import re

import jax


def assert_lowers_for_cuda(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in text
    for target in re.findall(r"custom_call @(\w+)", text):
        assert "callback" not in target and "lapack" not in target
