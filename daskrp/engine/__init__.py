"""What needs Dask: tiles, passes, lazy results, plans and progress. It knows no method and no statistic."""

from daskrp.engine import tall  # noqa: F401  (teaches linalg.tall about Dask arrays)
