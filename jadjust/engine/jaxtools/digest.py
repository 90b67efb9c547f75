"""A digest of all that a jaxpr computes, which is the same in every process.

The printed form of a jaxpr would not do: it leaves out constants and custom derivative rules.
"""

import dataclasses
import enum
import hashlib
import sys
import typing
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, partial
from types import BuiltinFunctionType, CellType, FunctionType, MethodType
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var
from jax.tree_util import PyTreeDef

from jadjust.arrays import Values, is_coarse, is_traced

# What JAX may get wrong without a word: an index out of range, and floats of few digits.
Hazard = typing.Literal["index", "rounding"]

# A rule that calls its own function repeats at once. One that goes on to ever new functions is
# given up after this many.
_DEEPEST_RULE = 4
# Functions that refer to each other in a circle count as different from this depth on.
_DEEPEST_REFERENCE = 12
_PLAIN = (type(None), int, float, complex, str, bytes, np.generic, np.dtype, enum.Enum)
# The jaxprs of `jax.numpy` and of a user's `jit` are the same objects in every trace.
_KNOWN: WeakKeyDictionary[Jaxpr | ClosedJaxpr, tuple[str, set[Hazard]]] = WeakKeyDictionary()


class JaxprReader:
    """Reads jaxprs, and notes what no digest can stand for.

    Attributes:
        callbacks: Python objects that the compiled program will call.
        calls_host: Whether the function itself has a callback, and not just a rule of it.
        complete: False if there is a rule that only Python can apply, such as a `custom_vjp`.
        hazards: Those that the operations have.
    """

    def __init__(self) -> None:
        self.callbacks: list[object] = []
        self.calls_host, self.complete = False, True
        self.hazards: set[Hazard] = set()
        self._rules: list[str] = []  # those that are being read, outermost first
        self._follows_rules = True
        self._passing = 0  # counts what may be different the next time

    def digest(
        self, jaxpr: Jaxpr, constants: Sequence[object], lifted: Iterable[tuple[int, int]] = ()
    ) -> str:
        """Of the `lifted` literals, each an equation and an operand, only the type counts."""
        names = {v: str(number) for number, v in enumerate((*jaxpr.constvars, *jaxpr.invars))}
        lines, lifted = [repr([v.aval for v in names]), *map(self._text, constants)], set(lifted)

        def name(atom: Var | Literal) -> str:
            return (
                self._text(atom.val) + str(atom.aval) if isinstance(atom, Literal) else names[atom]
            )

        for number, equation in enumerate(jaxpr.eqns):
            operands = [
                "lifted" if (number, place) in lifted else name(atom)
                for place, atom in enumerate(equation.invars)
            ]
            lines.append(f"{self._operation(equation)} {operands}")
            names.update((v, f"{number}.{place}") for place, v in enumerate(equation.outvars))
        lines.append(repr([name(atom) for atom in jaxpr.outvars]))
        return hashlib.sha256("\n".join(lines).encode()).hexdigest()

    def _operation(self, equation: JaxprEqn) -> str:
        primitive, params = equation.primitive, equation.params
        if reads_by_index(equation):
            self.hazards.add("index")
        if any(is_coarse(atom.aval) for atom in (*equation.invars, *equation.outvars)):
            self.hazards.add("rounding")
        if primitive.name == "custom_jvp_call":
            return self._custom_jvp(equation)
        if primitive.name.endswith("_callback"):
            self.calls_host |= not self._rules
            self._refer_to(params["callback"])
            params = {key: value for key, value in params.items() if key != "callback"}
        elif not _belongs_to_jax(primitive):
            self._refer_to(primitive)
        return primitive.name + self._text(params)

    def _refer_to(self, callback: object) -> None:
        self.callbacks.append(callback)
        self._passing += 1

    def _give_up(self) -> str:
        self.complete = False
        self._passing += 1
        return "unknown"

    def _custom_jvp(self, equation: JaxprEqn) -> str:
        """JAX traces a rule when it is first needed, and keeps it. Here that is made to be now."""
        params, thunk = equation.params, equation.params["jvp_jaxpr_fun"]
        call = f"custom_jvp {params['num_consts']} {self._text(params['call_jaxpr'])}"
        self._passing += 1
        if not self._follows_rules:
            return call
        if params["symbolic_zeros"] or len(self._rules) == _DEEPEST_RULE:
            return call + self._give_up()
        try:
            arguments = len(equation.invars) - params["num_consts"]
            rule, constants, zeros = thunk.call_wrapped(*[False] * arguments)
            constants[:] = map(own_copy, constants)
        except Exception:  # it is the user's code, and a solver that needs the rule will report it
            return call + self._give_up()
        outline = JaxprReader()
        outline._follows_rules = False
        known_as = f"{call} {thunk.debug_info.func_src_info} {outline.digest(rule, constants)}"
        if known_as in self._rules:
            return f"{call} rule {self._rules.index(known_as)}"
        self._rules.append(known_as)
        text = f"{call} {self.digest(rule, constants)} {list(zeros)}"
        self._rules.pop()
        return text

    def _nested(self, value: Jaxpr | ClosedJaxpr) -> str:
        if (known := _KNOWN.get(value)) is None:
            before, outer, self.hazards = self._passing, self.hazards, set()
            parts = (value.jaxpr, value.consts) if isinstance(value, ClosedJaxpr) else (value, ())
            known = self.digest(*parts), self.hazards
            self.hazards = outer
            if self._passing == before:
                _KNOWN[value] = known
        self.hazards |= known[1]
        return known[0]

    def _text(self, value: object) -> str:
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, Jaxpr | ClosedJaxpr):
            return self._nested(value)
        if isinstance(value, np.ndarray | jax.Array):
            return self._array(value)
        if type(value).__name__ == "PRNGImpl":
            return str(value)
        if type(value).__module__ == "jax._src.numpy.hijax":  # a primitive that is an object
            return type(value).__name__ + self._text(vars(value))
        if isinstance(value, tuple | list):
            return f"({','.join(map(self._text, value))})"
        if isinstance(value, Mapping):
            return self._text(sorted(value.items()))
        if isinstance(value, set | frozenset):
            return repr(sorted(map(self._text, value)))
        # Shardings, types and the like print all that they hold.
        is_data = not callable(value) or isinstance(value, jax.sharding.Mesh)
        if is_data and type(value).__module__.startswith(("jax.", "jaxlib.")):
            text = repr(value)
            if not any(sign in text for sign in (" at 0x", "...", "Wrapped", "lambda")):
                return text
        return self._give_up()

    def _array(self, value: np.ndarray | jax.Array) -> str:
        if is_traced(value):
            return self._give_up()
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                return f"{value.dtype} {self._array(jax.random.key_data(value))}"
        self._passing += isinstance(value, np.ndarray) and value.ndim > 0
        content = hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
        return f"{value.dtype.name}{value.shape}{content}"


def reads_by_index(equation: JaxprEqn) -> bool:
    """Whether this is `array[index]` with an index that is no plain number, and with no `mode`."""
    if equation.primitive.name == "gather":
        return equation.params["mode"] == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS
    return equation.primitive.name == "dynamic_slice"


def own_copy(value: Values) -> Values:
    """A jaxpr holds a view of a NumPy array, which its owner may go on to change."""
    return np.array(value) if isinstance(value, np.ndarray) else value


@cache
def _belongs_to_jax(primitive: Primitive) -> bool:
    """Only then does its name say what it computes."""
    others = (module for name, module in sys.modules.copy().items() if name.startswith("jax._src."))
    return primitive.name != "ffi_call" and any(
        value is primitive
        for module in (jax.lax, *others)
        for value in vars(module).copy().values()
    )


def acts_alike(a: object, b: object, depth: int = 0) -> bool:
    """Whether two Python callables would do the same now, though each trace makes a new lambda."""
    if a is b:
        return True
    if type(a) is not type(b) or depth > _DEEPEST_REFERENCE:
        return False
    if isinstance(a, (*_PLAIN, PyTreeDef, jax.ShapeDtypeStruct, BuiltinFunctionType)):
        return bool(a == b)
    ours, theirs = _parts(a), _parts(b)
    if ours is None or theirs is None or len(ours) != len(theirs):
        return False
    return all(acts_alike(x, y, depth + 1) for x, y in zip(ours, theirs, strict=True))


def _parts(value: object) -> Sequence[object] | None:
    """What a callable is made of. None for an object that is known only by its identity."""
    if isinstance(value, FunctionType):
        given = value.__defaults__, tuple((value.__kwdefaults__ or {}).items())
        return value.__code__, value.__globals__, *given, *(value.__closure__ or ())
    if isinstance(value, CellType):
        return () if value == CellType() else (value.cell_contents,)
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, partial):
        return value.func, value.args, tuple(value.keywords.items())
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return value if isinstance(value, tuple) else None
