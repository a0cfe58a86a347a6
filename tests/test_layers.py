"""Imports point down the table in docs/architecture.md, and each library is met in few places."""

import ast
import graphlib
import inspect
from pathlib import Path

import pytest

import daskrp

PACKAGE = Path(daskrp.__file__).parent
LAYERS = [
    {"_core"},
    {"linalg"},
    {"storage"},
    {"maps"},
    {"labels"},
    {"engine"},
    {"cluster"},
    {"operators"},
    {"results"},
    {"sketches"},
    {"readers"},
    {"routes", "asymmetric", "spectral"},
    {"methods"},
    {"__init__"},
    {"plot", "sklearn", "writers"},
    {"cli"},
    {"__main__"},
]
LEVELS = {part: level for level, layer in enumerate(LAYERS) for part in layer}
OWNERS = {
    "dask": {"engine", "cluster", "readers", "cli"},
    "distributed": {"engine", "cluster", "cli"},
    "xarray": {"labels", "readers", "writers", "cli"},
    "click": {"cli"},
}
TREES = {
    ".".join(("daskrp", *path.relative_to(PACKAGE).with_suffix("").parts)): ast.parse(path.read_text("utf-8"))
    for path in sorted(PACKAGE.rglob("*.py"))
}


def imports(module):
    """Yield all that a module imports, at any depth; of daskrp, the modules that the names come from."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                name = f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
                homes = (
                    f"{each}{end}" for each in (name, name.rpartition(".")[0]) for end in ("", ".__init__")
                )
                yield next((home for home in homes if home in TREES), name)


@pytest.mark.parametrize("module", TREES)
def test_imports_point_down(module):
    here = module.split(".")[1]
    for name in imports(module):
        package, part, *_ = f"{name}.".split(".")
        # Dask's configuration has our settings, and its tables are taken apart with those of pandas.
        is_table = module == "daskrp.labels.tables" and name.startswith("dask.dataframe")
        assert here in OWNERS.get(package, {here}) or name == "dask.config" or is_table, name
        assert package != "daskrp" or LEVELS[part] <= LEVELS[here], name


def test_no_imports_form_a_circle():
    graph = {module: {name for name in imports(module) if name in TREES} - {module} for module in TREES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(TREES)


def test_only_one_function_counts_frames_for_a_warning():
    counting = {module for module, tree in TREES.items() if "stacklevel=" in ast.unparse(tree)}
    assert counting == {"daskrp._core.warn"}


def test_the_released_paths_of_returned_classes_stay():
    from daskrp.service import Report

    from daskrp.asymmetric.pair import BalancedMap, BalancedPair
    from daskrp.engine.plan import Plan
    from daskrp.results import PCAResult, SVDResult, TuckerResult
    from daskrp.spectral import SpectralResult

    classes = BalancedMap, BalancedPair, Plan, PCAResult, SVDResult, TuckerResult, SpectralResult
    assert all(map(inspect.isclass, classes))
    assert Report is daskrp.service.Report is inspect.signature(daskrp.check).return_annotation
