"""Checks the annotations of the package, shapes included, on the calls that the tests make.

pytest loads this as a plugin, before anything imports the package.
"""

import collections
import functools
import inspect
import os

import jaxtyping
import numpy as np
from beartype import BeartypeConf, FrozenDict, beartype
from jaxtyping import install_import_hook, jaxtyped
from numpy.typing import ArrayLike

CHECKED = ("jaxqtt.tt", "jaxqtt.tci", "jaxqtt.quantics")
# A check costs more than most calls in a sweep. In each test, a function's first calls are checked, and then a sample.
FIRST_CALLS, ONE_IN = 20, 53
_calls = collections.Counter()


@functools.cache
def _checker():
    from jaxqtt.tt.tolerance import Measured

    integer = int | np.integer
    real = float | np.floating | integer
    numbers = {bool: bool | np.bool_, int: integer, float: real, complex: complex | np.complexfloating | real}
    # beartype cannot read a generic named tuple, and takes no tuple for an `ArrayLike`.
    overrides = FrozenDict({**numbers, Measured: tuple, ArrayLike: object})
    return beartype(conf=BeartypeConf(hint_overrides=overrides, is_random=False))


def after_the_call(function):
    """jaxtyping checks the arguments before a call, and again with the result after it. This skips the first check.

    So bad input still meets the package's own error, and the annotations have to hold for every call that succeeds.
    """
    takes_the_result = "ret0" in inspect.signature(function).parameters
    if not takes_the_result:
        return function
    checked = functools.cache(lambda: _checker()(function))
    return lambda *arguments, **keywords: checked()(*arguments, **keywords)


def _on_a_sample(typechecker):
    """In place of `jaxtyped`, which compiles its checks anew whenever an inner function is defined."""

    def decorated(function):
        if not inspect.isfunction(function):
            return jaxtyped(function, typechecker=typechecker)
        checked = functools.cache(lambda: jaxtyped(function, typechecker=typechecker))

        @functools.wraps(function)
        def call(*arguments, **keywords):
            _calls[function.__code__] = count = _calls[function.__code__] + 1
            return (checked() if count <= FIRST_CALLS or count % ONE_IN == 0 else function)(*arguments, **keywords)

        return call

    return decorated


def pytest_runtest_setup():
    _calls.clear()


if "JAXTYPING_DISABLE" not in os.environ:
    jaxtyping.jaxtyped = _on_a_sample
    install_import_hook(CHECKED, f"{__name__}.after_the_call")
