"""Run the benchmarks named on the command line, or all, and write their figures into the docs.

The exit status is 1 if a target is missed.
"""

import platform
import sys

import dask
import numpy as np
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_info

from benchmarks import (
    archive,
    graphs,
    jobs,
    learning,
    maps,
    opening,
    out_of_core,
    passes,
    pca,
    planner,
    project,
    projection_jobs,
    scale,
    spectral,
    stream,
    structured,
    svd,
    tucker,
)
from benchmarks.pages import section

BENCHMARKS = {
    "project": project.run,
    "projection-jobs": projection_jobs.run,
    "svd": svd.large,
    "small-svd": svd.small,
    "sparse-svd": svd.sparse,
    "tucker": tucker.run,
    "tucker-gram": tucker.gram,
    "jobs": jobs.run,
    "learning": learning.run,
    "planner": planner.run,
    "passes": passes.run,
    "pca": pca.run,
    "archive": archive.run,
    "out-of-core": out_of_core.run,
    "opening": opening.run,
    "stream": stream.run,
    "maps": maps.run,
    "structured": structured.run,
    "spectral": spectral.run,
    "scale": scale.run,
    "graphs": graphs.run,
}


def main(names: list[str]) -> int:
    if unknown := [name for name in names if name not in BENCHMARKS]:
        sys.exit(f"unknown benchmark {unknown[0]!r}; choose from {', '.join(BENCHMARKS)}")
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    blas = max(pools, key=lambda pool: "numpy" in pool["filepath"])  # SciPy may bring another
    machine = (
        f"Measured on {CPU_COUNT} cores ({platform.machine()}), with Python {platform.python_version()}, "
        f"NumPy {np.__version__}, Dask {dask.__version__}, "
        f"and {blas['internal_api']} {blas['version']} with its {blas.get('architecture')} kernel."
    )
    with section("machine", list(BENCHMARKS)):
        print(machine)
    met = []
    for name in names or BENCHMARKS:
        print(f"\n## {name}\n", flush=True)
        with section(name, list(BENCHMARKS)):
            met.append(BENCHMARKS[name]())
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
