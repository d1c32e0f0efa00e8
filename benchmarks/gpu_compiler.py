"""Takes the traced routes and their gradients through XLA's compiler for an H100. It needs no GPU, and runs nothing."""

import argparse
import os
import re
import sys
import time

# This has to be set before JAX looks for its CUDA libraries.
os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"

import jax
from jax.experimental import topologies

from benchmarks.traced_routes import Route, routes

# From NVIDIA's data sheet of the H100 with 80 GB, in the form that XLA describes a device in.
_H100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version { major: 12 minor: 9 }
dnn_version_info { major: 9 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  device_memory_size: 84929347584  memory_bandwidth: 3352320000000  l2_cache_size: 52428800
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448  shared_memory_per_core: 233472
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}
"""
# Without a device XLA cannot tune, and takes default tiles for Triton's matrix products. Those fail even for
# `a.swapaxes(1, 2).reshape(200, 100) @ b`. So the products go to cuBLAS, which is what tuning would compare them with.
_OPTIONS = {"xla_gpu_enable_triton_gemm": False}


def _compiled(route: Route, device: jax.Device) -> str:
    """A row of the table."""
    sharding = jax.sharding.SingleDeviceSharding(device)

    def abstract(leaf: object) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(jax.typeof(leaf).shape, jax.typeof(leaf).dtype, sharding=sharding)

    started = time.perf_counter()
    program = jax.jit(route.function).lower(jax.tree.map(abstract, route.argument)).compile(_OPTIONS)
    seconds, text, memory = time.perf_counter() - started, program.as_text(), program.memory_analysis()
    libraries = re.findall(r'custom_call_target="([^"]+)"', text)
    counts = text.count(" fusion("), len(libraries), sum("svd" in name for name in libraries), text.count(" while(")
    size = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    return f"{seconds:8.1f}" + "".join(f"{count:9d}" for count in counts) + f"{size / 1e9:8.2f}"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_compiler", description=__doc__)
    parser.add_argument("--only", default="", help="a regular expression for the names of the routes")
    parser.add_argument("--bits", type=int, default=12)
    parser.add_argument("--rank", type=int, default=100)
    options, failures = parser.parse_args(), 0
    device = topologies.get_topology_desc(platform="cuda", target_config=_H100, topology="1x1x1").devices[0]
    print(f"{'route':<60} seconds  kernels  library     SVDs    loops      GB", flush=True)
    for name, make in routes(options.bits, options.rank).items():
        for title in filter(re.compile(options.only).search, (name, f"{name}: gradient")):
            try:
                row = _compiled(make() if title == name else make().gradient(), device)
            except Exception as error:
                row, failures = f" FAILED: {type(error).__name__}: {str(error)[:300]}", failures + 1
            print(f"{title:<60}{row}", flush=True)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
