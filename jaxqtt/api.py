"""The names that users import from `jaxqtt`."""

from jaxqtt.checks.identities import Identities, check_identities
from jaxqtt.compression.adaptive import compress
from jaxqtt.compression.components import compress_combined, compress_components
from jaxqtt.compression.fixed import compress_fixed, rebuild
from jaxqtt.compression.stacking import stack
from jaxqtt.diagrams.assembly import assemble_vertex, spin_combination
from jaxqtt.diagrams.bethe_salpeter import bse_product
from jaxqtt.diagrams.bubbles import bubble
from jaxqtt.diagrams.channels import change_channel
from jaxqtt.diagrams.observables import schwinger_dyson, susceptibility
from jaxqtt.diagrams.solver import SolveReport, solve_bse
from jaxqtt.errors import ConvergenceWarning, DerivativeWarning, InputError, InstabilityWarning
from jaxqtt.files.baths import load_bath, load_impurity
from jaxqtt.files.benchmark_cache import siam_psfs
from jaxqtt.files.compilation_cache import enable_compilation_cache
from jaxqtt.files.dense import save_dense
from jaxqtt.files.itensor import load_itensor, save_itensor
from jaxqtt.files.lattice.wannier import load_lattice
from jaxqtt.files.psfs import load_psfs, load_spectrum, save_psfs
from jaxqtt.files.results import load, save
from jaxqtt.files.triqs.reading import load_triqs
from jaxqtt.files.triqs.tprf import save_tprf
from jaxqtt.files.triqs.writing import save_triqs
from jaxqtt.kernels.keldysh import Keldysh
from jaxqtt.kernels.matsubara import Matsubara
from jaxqtt.lattice.dmft.solution import DMFTReport, DMFTSolution
from jaxqtt.lattice.dmft.solver import solve_dmft
from jaxqtt.lattice.hoppings import Lattice
from jaxqtt.lattice.ladder.result import LadderDGA, LadderReport
from jaxqtt.lattice.ladder.solver import ladder_dga
from jaxqtt.lattice.response.diagnosis import SusceptibilityReport
from jaxqtt.lattice.response.result import LatticeSusceptibility
from jaxqtt.lattice.response.solver import lattice_susceptibility
from jaxqtt.lattice.retarded.check import RetardedReport
from jaxqtt.lattice.retarded.result import RetardedSusceptibility
from jaxqtt.lattice.retarded.solver import retarded_susceptibility
from jaxqtt.parquet.equations import ParquetEquations
from jaxqtt.parquet.inversion.irreducible import IrreducibleVertices, irreducible_vertices
from jaxqtt.parquet.result import ParquetReport, ParquetResult
from jaxqtt.parquet.solver import solve_parquet
from jaxqtt.parquet.state import ParquetState
from jaxqtt.plots.dmft import plot_dmft
from jaxqtt.plots.parquet import plot_parquet
from jaxqtt.plots.spectra import plot_spectra
from jaxqtt.plots.structure_factor import plot_structure_factor
from jaxqtt.plots.susceptibilities import plot_inverse_susceptibility, plot_susceptibility
from jaxqtt.plots.trains import plot_convergence, plot_ranks, plot_slice
from jaxqtt.quantics.combined import CombinedTrain
from jaxqtt.quantics.elementwise import elementwise
from jaxqtt.quantics.fitting import fit
from jaxqtt.quantics.fourier import fourier
from jaxqtt.quantics.grid import QuanticsGrid
from jaxqtt.quantics.interpolate import interpolate, interpolate_fixed
from jaxqtt.quantics.layout import to_layout
from jaxqtt.quantics.operators import QuanticsOperator, affine_map, affine_operator
from jaxqtt.quantics.products import contract, multiply
from jaxqtt.quantics.train import QuanticsTrain
from jaxqtt.quantics.variables import add_variable, constant, fix_variable, partial_integral, partial_sum
from jaxqtt.solving.exact.anderson import anderson_psfs
from jaxqtt.solving.nrg.solver import nrg_psfs
from jaxqtt.spectra.bath import Bath
from jaxqtt.spectra.impurity import Impurity
from jaxqtt.spectra.psfs import PSFs
from jaxqtt.spectra.spectrum import Spectrum
from jaxqtt.tci.adaptive.cross import cross
from jaxqtt.tci.batch import map_batch
from jaxqtt.tci.fixed.driver import cross_fixed
from jaxqtt.tci.report import Pivots, Progress, Report
from jaxqtt.tci.strategy import Strategy
from jaxqtt.tt.train import TensorTrain
from jaxqtt.vertices.constructors import asymptotic, correlator, partial_correlator, self_energy, vertex
from jaxqtt.vertices.function import FrequencyFunction
from jaxqtt.vertices.measurement import Measurement
from jaxqtt.vertices.retarded import retarded_self_energy, spectral_function

__all__ = [
    "Bath",
    "CombinedTrain",
    "ConvergenceWarning",
    "DMFTReport",
    "DMFTSolution",
    "DerivativeWarning",
    "FrequencyFunction",
    "Identities",
    "Impurity",
    "InputError",
    "InstabilityWarning",
    "IrreducibleVertices",
    "Keldysh",
    "LadderDGA",
    "LadderReport",
    "Lattice",
    "LatticeSusceptibility",
    "Matsubara",
    "Measurement",
    "PSFs",
    "ParquetEquations",
    "ParquetReport",
    "ParquetResult",
    "ParquetState",
    "Pivots",
    "Progress",
    "QuanticsGrid",
    "QuanticsOperator",
    "QuanticsTrain",
    "Report",
    "RetardedReport",
    "RetardedSusceptibility",
    "SolveReport",
    "Spectrum",
    "Strategy",
    "SusceptibilityReport",
    "TensorTrain",
    "add_variable",
    "affine_map",
    "affine_operator",
    "anderson_psfs",
    "assemble_vertex",
    "asymptotic",
    "bse_product",
    "bubble",
    "change_channel",
    "check_identities",
    "compress",
    "compress_combined",
    "compress_components",
    "compress_fixed",
    "constant",
    "contract",
    "correlator",
    "cross",
    "cross_fixed",
    "elementwise",
    "enable_compilation_cache",
    "fit",
    "fix_variable",
    "fourier",
    "interpolate",
    "interpolate_fixed",
    "irreducible_vertices",
    "ladder_dga",
    "lattice_susceptibility",
    "load",
    "load_bath",
    "load_impurity",
    "load_itensor",
    "load_lattice",
    "load_psfs",
    "load_spectrum",
    "load_triqs",
    "map_batch",
    "multiply",
    "nrg_psfs",
    "partial_correlator",
    "partial_integral",
    "partial_sum",
    "plot_convergence",
    "plot_dmft",
    "plot_inverse_susceptibility",
    "plot_parquet",
    "plot_ranks",
    "plot_slice",
    "plot_spectra",
    "plot_structure_factor",
    "plot_susceptibility",
    "rebuild",
    "retarded_self_energy",
    "retarded_susceptibility",
    "save",
    "save_dense",
    "save_itensor",
    "save_psfs",
    "save_tprf",
    "save_triqs",
    "schwinger_dyson",
    "self_energy",
    "siam_psfs",
    "solve_bse",
    "solve_dmft",
    "solve_parquet",
    "spectral_function",
    "spin_combination",
    "stack",
    "susceptibility",
    "to_layout",
    "vertex",
]
