"""Run the benchmarks named on the command line, or all, and exit with 1 if a target is missed."""

import platform
import sys

import dask
import numpy as np
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_info

from benchmarks import in_memory, maps, out_of_core, pca, spectral, stream, structured

BENCHMARKS = {
    "project": in_memory.project,
    "svd": in_memory.svd,
    "pca": pca.run,
    "out-of-core": out_of_core.run,
    "stream": stream.run,
    "maps": maps.run,
    "structured": structured.run,
    "spectral": spectral.run,
}


def main(names: list[str]) -> int:
    if unknown := [name for name in names if name not in BENCHMARKS]:
        sys.exit(f"unknown benchmark {unknown[0]!r}; choose from {', '.join(BENCHMARKS)}")
    blas = next(pool for pool in threadpool_info() if pool["user_api"] == "blas")
    print(
        f"{CPU_COUNT} cores, {platform.machine()}, Python {platform.python_version()}, "
        f"NumPy {np.__version__}, Dask {dask.__version__}, "
        f"{blas['internal_api']} {blas['version']} ({blas.get('architecture')})"
    )
    met = [BENCHMARKS[name]() for name in names or BENCHMARKS]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
