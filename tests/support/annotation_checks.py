"""Checks the annotations of the package, shapes included, on every call that the tests make.

pytest loads this as a plugin, before anything imports the package.
"""

import functools
import inspect
import os

import numpy as np
from beartype import BeartypeConf, FrozenDict, beartype
from jaxtyping import install_import_hook
from numpy.typing import ArrayLike

CHECKED = ("jaxqtt.tt", "jaxqtt.tci", "jaxqtt.quantics")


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


# Turned off, the hook would still compile its checks whenever an inner function is defined.
if "JAXTYPING_DISABLE" not in os.environ:
    install_import_hook(CHECKED, f"{__name__}.after_the_call")
