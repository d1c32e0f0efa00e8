import collections
import gc
import os
from pathlib import Path

import jax
import models
import pytest
from hypothesis import Phase, settings

import jaxqtt as jq
from jaxqtt.cli.main import run

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, phases=[Phase.explicit, Phase.generate]
)
settings.load_profile("seeded")


# Tracing makes millions of objects that live long, and the collector would search them over and over.
gc.set_threshold(100_000, 20, 100)
# These files take minutes each. If one came last, the other worker would wait for it.
LONGEST = (
    "test_manual",
    "test_fixed_rank_diagrams",
    "test_nrg_results",
    "test_gradients",
    "test_parquet",
    "test_keldysh",
    "test_derivative_limits",
    "test_precision",
)
# These compile many small programs, as the quick tests do.
SMALL_PROGRAMS = ("test_derivative_limits", "test_fixed_rank", "test_fixed_rank_products", "test_gradients")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    cases = collections.Counter()
    for item in items:
        if (limit := item.get_closest_marker("long_after")) and item.get_closest_marker("slow"):
            cases[item.function] += 1
            if cases[item.function] > limit.args[0]:
                item.add_marker("long")
    items.sort(key=lambda item: LONGEST.index(item.path.stem) if item.path.stem in LONGEST else len(LONGEST))


def pytest_configure(config):
    # In pyproject.toml, this would import the package before its annotations can be checked.
    config.addinivalue_line("filterwarnings", "error::jaxqtt.ConvergenceWarning")


def pytest_runtest_setup(item):
    # For a program that runs once and on little data, optimising the machine code would not pay.
    is_small = item.get_closest_marker("slow") is None or item.path.stem in SMALL_PROGRAMS
    jax.config.update("jax_disable_most_optimizations", is_small)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """One cache for the whole run, shared by its parallel workers."""
    base = tmp_path_factory.getbasetemp()
    os.environ["JAXQTT_CACHE"] = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache")


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the outside data in ../shared/data is absent")
    return folder


@pytest.fixture(scope="session")
def three_site():
    return models.three_site()


@pytest.fixture(scope="session")
def one_level():
    """Unbinned, and away from half filling."""
    psfs = jq.anderson_psfs(U=0.9, level=-0.3, beta=6.0, energies=[0.2], couplings=[0.35])
    return psfs.replace(spectra=dict(psfs.spectra))


@pytest.fixture(scope="session")
def atom():
    psfs = jq.anderson_psfs(U=1.0, level=-0.5, beta=4.0)
    return psfs.replace(spectra=dict(psfs.spectra))


@pytest.fixture
def jaxqtt(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder. Gives exit code, output and errors."""
    monkeypatch.chdir(tmp_path)

    def call(line):
        capsys.readouterr()
        return run(line.split()), *capsys.readouterr()

    return call
