"""Differentiable tensor trains in JAX, and four-point vertices as quantics tensor trains."""

import os

import jax

from jaxqtt.errors import ConvergenceWarning, InputError
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.interpolate import interpolate
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.tci.adaptive import Strategy, cross
from jaxqtt.tci.report import Pivots, Progress, Report
from jaxqtt.tt.train import TensorTrain

# The vertex estimators cancel several digits.
if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)
