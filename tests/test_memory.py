"""The guards know the limits of a shell and of a batch job."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

import jaxqtt as jq
from jaxqtt.kernels.formalism import Kernel
from jaxqtt.vertices.table.basis import kernel_basis


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_ulimit():
    program = """
import resource, psutil
from jaxqtt import Bath, nrg_psfs
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**29, resource.RLIM_INFINITY))
nrg_psfs(U=1.0, beta=2000.0, bath=Bath.flat(0.1))
"""
    errors = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=100).stderr
    assert "MemoryShortage: keep = 400 needs" in errors


@pytest.mark.parametrize(
    ("membership", "folder", "names"),
    [
        ("0::/job/step", "", ("memory.max", "memory.current", "inactive_file")),
        (
            "3:cpu:/\n2:memory:/job/step",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_the_limit_of_a_batch_job(tmp_path, membership, folder, names):
    from jaxqtt.host_memory import left_in_control_groups

    job = tmp_path / "sys/fs/cgroup" / folder / "job"
    for path, text in {
        tmp_path / "proc/self/cgroup": membership,
        job / "step" / names[0]: "max",
        job / names[0]: "1000\n",
        job / names[1]: "700\n",
        job / "memory.stat": f"anon 600\n{names[2]} 50\n",
    }.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert left_in_control_groups(tmp_path) == [350]


def test_the_basis_of_unbinned_spectra_is_made_in_pieces():
    """Two bath levels give this many energies."""
    formalism, nu, energies = (
        jq.Matsubara(4, beta=np.pi),
        np.append(np.arange(-99.0, 100, 2), 1),
        np.linspace(-5, 5, 52001) ** 3,
    )
    tracemalloc.start()
    basis = kernel_basis(formalism, [Kernel("regular")], nu, energies, 1e-10, budget=3e9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    found = basis.functions[Kernel("regular")] @ basis.coefficients[:, ::7]
    assert peak < 1e8 and np.abs(found - 1 / (1j * nu[:, None] - energies[::7])).max() < 1e-9
