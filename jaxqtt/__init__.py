"""Differentiable tensor trains in JAX, and four-point vertices as quantics tensor trains."""

import os

import jax

from jaxqtt.compilation import enable_compilation_cache
from jaxqtt.compression.adaptive import compress
from jaxqtt.compression.components import CombinedTrain, compress_combined, compress_components
from jaxqtt.compression.fixed import compress_fixed, rebuild
from jaxqtt.compression.stacking import stack
from jaxqtt.errors import ConvergenceWarning, InputError
from jaxqtt.files.dense import save_dense
from jaxqtt.files.trains import load, save
from jaxqtt.kernels.keldysh import Keldysh
from jaxqtt.kernels.matsubara import Matsubara
from jaxqtt.quantics.fitting import fit
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.interpolate import interpolate, interpolate_fixed
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.spectra.anderson import anderson_psfs, siam_psfs
from jaxqtt.spectra.files import load_psfs, load_spectrum, save_psfs
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.spectra.spectrum import Spectrum
from jaxqtt.tci.adaptive import Strategy, cross
from jaxqtt.tci.batch import map_batch
from jaxqtt.tci.fixed import cross_fixed
from jaxqtt.tci.report import Pivots, Progress, Report
from jaxqtt.tt.train import TensorTrain
from jaxqtt.vertices.constructors import asymptotic, correlator, partial_correlator, self_energy, vertex
from jaxqtt.vertices.function import FrequencyFunction

__all__ = [
    "CombinedTrain",
    "ConvergenceWarning",
    "FrequencyFunction",
    "InputError",
    "Keldysh",
    "Matsubara",
    "PSFs",
    "Pivots",
    "Progress",
    "QuanticsGrid",
    "QuanticsTrain",
    "Report",
    "Spectrum",
    "Strategy",
    "TensorTrain",
    "anderson_psfs",
    "asymptotic",
    "compress",
    "compress_combined",
    "compress_components",
    "compress_fixed",
    "correlator",
    "cross",
    "cross_fixed",
    "enable_compilation_cache",
    "fit",
    "interpolate",
    "interpolate_fixed",
    "load",
    "load_psfs",
    "load_spectrum",
    "map_batch",
    "partial_correlator",
    "rebuild",
    "save",
    "save_dense",
    "save_psfs",
    "self_energy",
    "siam_psfs",
    "stack",
    "vertex",
]

# The vertex estimators cancel several digits.
if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)
