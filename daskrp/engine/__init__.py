"""What needs Dask: plans, sweeps over chunks, and lazy results."""

from daskrp.engine import tall  # noqa: F401  (teaches linalg.tall about Dask arrays)
