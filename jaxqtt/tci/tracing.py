"""A user's function as a pytree that `jit` can cache safely.

The function is traced anew for every compression, so a changed global or closure is never missed. Compiled code is
reused whenever the trace is the same, and captured arrays become arguments instead of constants in the code.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Jaxpr
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxqtt.arrays import Module
from jaxqtt.errors import InputError

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class ArrayValued(InputError):
    """The function returns an array of this `shape` per point. The drivers that can use that catch this."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__(shape)
        self.shape = shape

    def __str__(self) -> str:
        return f"the function must return one number per point; got shape {self.shape}"


def _hidden_values(jaxpr: Jaxpr) -> Iterator[Hashable]:
    """What the printed form of a trace leaves out or abbreviates: literals, inner constants and callbacks."""
    for variable in [*jaxpr.outvars, *(variable for equation in jaxpr.eqns for variable in equation.invars)]:
        if hasattr(variable, "val"):
            yield np.asarray(variable.val).tobytes()
    for equation in jaxpr.eqns:
        if "callback" in equation.params:
            yield id(equation.params["callback"])
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple) else (parameter,):
                for constant in getattr(inner, "consts", ()):
                    yield constant.tobytes() if isinstance(constant, np.ndarray) else id(constant)
                if hasattr(inner, "eqns"):
                    yield from _hidden_values(inner.jaxpr if hasattr(inner, "jaxpr") else inner)


class _Program:
    """A trace that compares by content. It keeps alive the objects whose addresses it compares."""

    def __init__(self, jaxpr: Jaxpr, results: PyTreeDef) -> None:
        # From JAX 0.12 on a trace holds its constants. They may be tracers, which the cache must not keep alive.
        jaxpr = jaxpr.with_consts([]) if hasattr(jaxpr, "with_consts") else jaxpr
        self._jaxpr, self.results = jaxpr, results
        self.identity = str(jaxpr), tuple(_hidden_values(jaxpr)), results
        self._hash = hash(self.identity)
        self.shapes = [getattr(variable.aval, "shape", ()) for variable in jaxpr.outvars]
        self.dtypes = [getattr(variable.aval, "dtype", np.dtype(float)) for variable in jaxpr.outvars]
        self.length = len(self.identity[0])

    def __call__(self, constants: Sequence[ArrayLike], *arguments: ArrayLike) -> PyTree:
        return jax.tree.unflatten(self.results, jax.core.eval_jaxpr(self._jaxpr, constants, *arguments))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.identity == other.identity


class TracedFunction(Module):
    """`x -> function(x, *args)` for `x` shaped like `example`. What it captures, traced or not, are its leaves."""

    constants: list[ArrayLike]
    inputs: list[ArrayLike]
    program: _Program = eqx.field(static=True)

    def __init__(self, function: Callable[..., PyTree], example: PyTree, args: tuple[object, ...] = ()) -> None:
        if not callable(function) or not isinstance(args, tuple):
            raise InputError(
                f"expected a function and a tuple args; got {type(function).__name__} and {type(args).__name__}"
            )
        # Floats and arrays become inputs of the program, so that new values need no new compilation.
        inputs, static = eqx.partition(args, lambda leaf: eqx.is_array(leaf) or isinstance(leaf, float | complex))
        try:
            tracer = jax.make_jaxpr(lambda inputs, x: function(x, *eqx.combine(inputs, static)), return_shape=True)
            trace, results = tracer(inputs, example)
        except _UNTRACEABLE as error:
            raise InputError(
                f"JAX cannot trace the function ({type(error).__name__}); write it with jax.numpy, or in an "
                "adaptive run pass batched=True and let it take a whole array of points"
            ) from error
        self.constants, self.inputs = list(trace.consts), jax.tree.leaves(inputs)
        self.program = _Program(trace.jaxpr, jax.tree.structure(results))

    @property
    def length(self) -> int:
        """Of the printed trace: a rough measure of the time to compile it."""
        return self.program.length

    def require_shape(self, shape: tuple[int, ...]) -> "TracedFunction":
        shapes = self.program.shapes
        if not jax.tree_util.treedef_is_leaf(self.program.results) or not shapes:
            raise InputError(f"the function must return one number per point, or one array; got shapes {shapes}")
        if shapes != [shape]:
            raise ArrayValued(shapes[0])
        return self

    def require_scalar(self) -> "TracedFunction":
        return self.require_shape(())

    def __call__(self, x: PyTree) -> PyTree:
        return self.program(self.constants, *self.inputs, *jax.tree.leaves(x))
