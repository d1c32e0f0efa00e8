import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import random_train, relative_error

import jaxqtt as jq
from jaxqtt.kernels.broadening import retarded_kernel
from jaxqtt.tci.adaptive.compiled import sample
from jaxqtt.tci.keys import Packing
from jaxqtt.tci.padded.bond import update_bond
from jaxqtt.tci.tracing import TracedFunction

WORKER = Path(__file__).with_name("mesh_worker.py")
GRID = jq.QuanticsGrid(12, (0, 0), (1, 1))
POINTS = np.ones((64, 3), int)


def fixed(a):
    return jq.interpolate_fixed(lambda x, y: 1 / (a + x + 1j * y), GRID, rank=40, return_error=True)


def sampling():
    packing = Packing.for_dims((2,) * 90)
    function = TracedFunction(lambda i: jnp.cos(i.sum()), np.zeros(90, int))
    return lambda keys: sample(function, keys, packing, None), np.zeros((256, 2), int)


KERNELS = {
    "full pivoting": lambda _: (lambda block: update_bond(block, 1e-8, 32, 32), np.ones((32, 32))),
    "rook pivoting": lambda _: (lambda block: update_bond(block, 1e-8, 256, 256), np.ones((256, 256), complex)),
    "sampling": lambda _: sampling(),
    "evaluation": lambda _: (lambda t: t.evaluate(np.ones((999, 30), int)), random_train(0, [2] * 30, 12)),
    "rounding": lambda _: (jax.grad(lambda t: t.round(max_rank=3).norm()), random_train(0, [2] * 8, 6, complex)),
    "broadening": lambda _: (lambda s: retarded_kernel(np.ones(9), np.ones(4), 0.1, s, "fermi"), 0.4),
    "table": lambda psfs: (lambda g: g.evaluate(POINTS), jq.vertex(psfs, jq.Matsubara(6), accuracy=1e-3).tabulated()),
    "regrouped sum": lambda psfs: (lambda g: g.evaluate(POINTS), jq.vertex(psfs, jq.Keldysh(6, 1.0), component="2121")),
    "cross_fixed": lambda _: (fixed, 1.0),
    "batched gradient": lambda _: (jax.vmap(jax.grad(lambda a: fixed(a)[0].integral().real)), np.ones(3)),
}


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.slow
def test_kernels_lower_for_cuda_without_host_callbacks(name, three_site):
    function, argument = KERNELS[name](three_site)
    leaves, structure = jax.tree.flatten(argument)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(jax.tree.unflatten(structure, leaves))))
    exported = jax.export.export(flat, platforms=["cuda"])(*leaves)
    module = exported.mlir_module()
    assert exported.platforms == ("cuda",) and "python_gpu_callback" not in module and "lapack" not in module


def assert_matches_one_device(path, devices):
    results = np.load(path)
    assert results["devices"] == devices
    assert relative_error(results["shared"], results["single"]) < 1e-10
    assert relative_error(results["shared"], results["exact"]) < 1e-10


@pytest.mark.slow
def test_four_virtual_devices(tmp_path):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, WORKER, tmp_path / "out.npz"], env=environment, check=True, timeout=300)
    assert_matches_one_device(tmp_path / "out.npz", 4)


@pytest.mark.slow
@pytest.mark.long
def test_two_processes_over_loopback(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()} | {
        "JAX_PLATFORMS": "cpu"
    }
    workers = [
        subprocess.Popen([sys.executable, WORKER, tmp_path / f"{n}.npz", port, str(n)], env=environment)
        for n in range(2)
    ]
    try:
        assert [worker.wait(timeout=300) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    for number in range(2):
        assert_matches_one_device(tmp_path / f"{number}.npz", 2)


@pytest.mark.slow
def test_single_precision_mode():
    script = """
import jax.numpy as jnp, jaxqtt as jq
grid = jq.QuanticsGrid(20, (0, 0), (1, 1))
f = lambda x, y: jnp.exp(-x * y)
for qtt in (jq.interpolate(f, grid, tol=1e-4)[0], jq.interpolate_fixed(f, grid, rank=8)):
    print(qtt.train.dtype, float(qtt.integral()))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"JAX_ENABLE_X64": "0"}, capture_output=True, text=True
    )
    words = done.stdout.split()
    assert words[::2] == ["float32"] * 2, done.stderr
    assert list(map(float, words[1::2])) == pytest.approx([0.7965996] * 2, abs=2e-4)
