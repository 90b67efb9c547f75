"""A user's function as its trace, with the values that it closes over as an argument.

Python cannot tell what a function reads, so it is traced anew for each call of a solver. Functions
with equal traces share their compiled programs, and their values can be differentiated.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import field
from functools import cached_property, partial
from threading import RLock
from types import FunctionType
from typing import NoReturn, Self, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun

from jadjust import errors
from jadjust.arrays import PyTree, UserFunction, Values, is_traced
from jadjust.engine.jaxtools.digest import JaxprReader, acts_alike, own_copy
from jadjust.engine.jaxtools.pytrees import STATIC, pytree, shapes_of
from jadjust.errors import InputError

# What a function closes over: its arrays, and then one vector of its plain numbers, if it has any.
Closed: TypeAlias = tuple[Values, ...]

_PACKAGE = os.path.dirname(errors.__file__) + os.sep
# More numbers than this come from a Python loop, and as arguments they would slow the compiler.
_MOST_LIFTED = 64
# The check of indices is a setting of the whole process.
_TRACING = RLock()


class Trace:
    """Stands for a user's function: `trace(*inputs, closed)` computes what it did when traced.

    It compares, hashes and prints by a digest. Where Python takes part in the result, as through a
    callback, the digest holds only in this process, and the printed form has an address.
    """

    def __init__(
        self, function: UserFunction, inputs: Sequence[PyTree], traced: ClosedJaxpr
    ) -> None:
        self.function, self.inputs = function, tuple(inputs)
        self.__name__: str = getattr(function, "__name__", type(function).__name__)
        self.jaxpr: Jaxpr = traced.jaxpr
        self.shape: tuple[int, ...] = traced.out_avals[0].shape
        self._moving = [isinstance(value, jax.core.Tracer) for value in traced.consts]
        self._lifted = _float_literals(self.jaxpr)
        reader = JaxprReader()
        self.digest = reader.digest(self.jaxpr, [self._moving], self._lifted)
        self.calls_host, self.replays = reader.calls_host, reader.complete
        self.hazards = frozenset(reader.hazards)
        self._python = tuple(reader.callbacks)
        if not self.replays:
            # The function itself will be compiled, with its values as constants.
            self.digest = reader.digest(self.jaxpr, traced.consts) + _slopes(function, inputs)
            self._python += (object() if any(self._moving) else function,)

    @property
    def is_live(self) -> bool:
        """Whether Python has a say in its results, which may therefore change."""
        return bool(self._python)

    def closed(self, traced: ClosedJaxpr) -> Closed:
        """The values of the trace from which this was made."""
        arrays = [own_copy(value) for value in traced.consts]
        if not self.replays:
            arrays = [_underived(self.__name__, a) if is_traced(a) else a for a in arrays]
        atoms = [self.jaxpr.eqns[number].invars[place] for number, place in self._lifted]
        numbers = np.array([cast(Literal, atom).val for atom in atoms], float)
        return (*arrays, numbers) if atoms else tuple(arrays)

    def __call__(self, *arguments: PyTree) -> object:
        if not self.replays:
            return self.function(*arguments[:-1])
        leaves = jax.tree.leaves(arguments[:-1])
        if [np.shape(leaf) for leaf in leaves] != [s.shape for s in jax.tree.leaves(self.inputs)]:
            raise InputError(f"{self.__name__} was traced for inputs of other shapes")
        return jaxpr_as_fun(self.opened)(*self.operands(arguments[-1]), *leaves)[0]

    def operands(self, closed: PyTree) -> list[Array]:
        """The first inputs of `opened`."""
        # A constant must have no tangent at all: one of zero could meet an infinite slope.
        values = [
            value if moves else lax.stop_gradient(value)
            for value, moves in zip(jax.tree.leaves(closed), [*self._moving, False], strict=False)
        ]
        return [*values[:-1], *jnp.unstack(values[-1])] if self._lifted else values

    @cached_property
    def opened(self) -> ClosedJaxpr:
        """The jaxpr with its constants and its plain numbers as its first inputs."""
        jaxpr, equations, numbers = self.jaxpr, list(self.jaxpr.eqns), []
        for number, place in self._lifted:
            operands = list(equations[number].invars)
            numbers.append(Var(operands[place].aval))
            operands[place] = numbers[-1]
            equations[number] = equations[number].replace(invars=operands)
        inputs = [*jaxpr.constvars, *numbers, *jaxpr.invars]
        return ClosedJaxpr(jaxpr.replace(constvars=[], invars=inputs, eqns=equations), ())

    def __eq__(self, other: object) -> bool:
        # A compiled program calls the callbacks that it was made with, as they are by now.
        same = isinstance(other, Trace) and self.digest == other.digest
        return same and acts_alike(self._python, other._python)  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"<trace {self.digest}{f' at {id(self):#x}' if self.is_live else ''}>"

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __reduce__(self) -> tuple[Callable[..., "Trace"], tuple[object, ...]]:
        return _traced_again, (self.function, self.inputs, self.digest)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _underived(name: str, value: Array) -> Array:
    """A value that reaches a function through Python, where JAX would give it a derivative of 0."""
    return value


@_underived.defjvp
def _refuse_derivative(name: str, *_: PyTree) -> NoReturn:
    raise InputError(
        f"{name} has a custom derivative rule, which hides a value that it closes over from this "
        "derivative; give the value to the problem in args, and make it an argument of the "
        "function that has the rule"
    )


def _traced_again(function: UserFunction, inputs: Sequence[PyTree], digest: str) -> Trace:
    """A jaxpr cannot be pickled, but its function can."""
    found = capture(function, "the function", *inputs).trace
    if found.digest != digest:
        raise InputError(f"{found.__name__} has changed since it was solved with; solve again")
    return found


@pytree
class Closure:
    """A function as it was at one moment, which can cross `jit`."""

    trace: Trace = field(metadata=STATIC)
    closed: Closed

    def __call__(self, *inputs: PyTree) -> object:
        return self.trace(*inputs, self.closed)


def capture(function: UserFunction, name: str, *inputs: PyTree) -> Closure:
    """Trace a user's function on the shapes of `inputs`. Errors call it `name`."""
    inputs = shapes_of(inputs)
    traced = _jaxpr_of(function, name, inputs)
    trace = Trace(function, inputs, traced)
    return Closure(trace, trace.closed(traced))


def result_of(function: UserFunction, name: str, *inputs: PyTree) -> tuple[tuple[int, ...], bool]:
    """The shape of a function's result, and whether it calls back to the host."""
    if isinstance(function, Trace):
        return function.shape, function.calls_host
    # The package's own functions have no callback, and a user's is captured before that matters.
    return _jaxpr_of(function, name, inputs).out_avals[0].shape, False


def is_own(value: object) -> bool:
    """Whether this is the package's own function, and holds nothing of a user's."""
    if isinstance(value, FunctionType):
        # `functools.wraps` would give a user's function the package's `__module__`.
        inside = value.__code__.co_filename.startswith(_PACKAGE)
        return inside and all(is_own(cell.cell_contents) for cell in value.__closure__ or ())
    if isinstance(value, partial):
        return is_own((value.func, *value.args, *value.keywords.values()))
    if isinstance(value, tuple):
        return all(map(is_own, value))
    if type(value).__module__.startswith("jadjust.") and not isinstance(value, Trace):
        return is_own(tuple(getattr(value, "__dict__", {}).values()))
    return value is None or isinstance(value, int | float | str)


@contextmanager
def checked_indices() -> Iterator[None]:
    """JAX would read p[2] of two parameters as p[1], and so compute nonsense without a word."""
    with _TRACING:
        checked = jax.config.values["jax_check_static_indices"]
        jax.config.update("jax_check_static_indices", True)
        try:
            yield
        finally:
            jax.config.update("jax_check_static_indices", checked)


def _jaxpr_of(function: UserFunction, name: str, inputs: Sequence[PyTree]) -> ClosedJaxpr:
    """The function is tried on shapes alone, so that its faults get a clear error."""
    try:
        with checked_indices():
            # JAX keeps the trace of each function that it has seen, so it gets a new one.
            return jax.make_jaxpr(lambda *values: jnp.asarray(function(*values)))(*inputs)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError(
            f"{name} is not a pure JAX function: write it with jax.numpy and jnp.where, or "
            "wrap it in jax.pure_callback and pass linearizer=ja.Secant()"
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        shapes = jax.tree.map(lambda leaf: leaf.shape, tuple(inputs))
        raise InputError(f"{name} fails for inputs with shapes {shapes}: {error}") from error


def _float_literals(jaxpr: Jaxpr) -> list[tuple[int, int]]:
    """The equation and the operand of each. An exponent stays, since XLA makes use of its value."""
    found = [
        (number, place)
        for number, equation in enumerate(jaxpr.eqns)
        for place, atom in enumerate(equation.invars)
        if isinstance(atom, Literal)
        and (np.ndim(atom.val), getattr(atom.aval, "dtype", None)) == (0, np.float64)
        and (equation.primitive.name, place) != ("pow", 1)
    ]
    return found if len(found) <= _MOST_LIFTED else []


def _slopes(function: UserFunction, inputs: Sequence[PyTree]) -> str:
    """A digest of the first derivatives, which shows the values that only a custom rule reads."""
    leaves, tree = jax.tree.flatten(tuple(inputs))
    floats = [number for number, leaf in enumerate(leaves) if leaf.dtype == np.float64]

    def total(*values: Array) -> Array:
        return jnp.asarray(function(*jax.tree.unflatten(tree, values)), float).sum()

    for derivative in (jax.grad, jax.jacfwd):
        # A function without derivatives is left to a linearizer that needs none.
        with suppress(Exception):
            traced = jax.make_jaxpr(derivative(total, floats))(*leaves)
            return JaxprReader().digest(traced.jaxpr, traced.consts)
    return ""
