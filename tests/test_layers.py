"""Imports point down the table in docs/architecture.md, and each library is met in one place."""

import ast
from pathlib import Path

import pytest

import daskrp

PACKAGE = Path(daskrp.__file__).parent
LAYERS = [
    {"checks", "machine", "extras", "display", "warn"},
    {"records"},
    {"maps", "linalg"},
    {"data"},
    {"engine"},
    {"sketches", "results"},
    {"storage"},
    {"projection", "decompositions", "embeddings", "asymmetric", "spectral", "advice", "service"},
    {"__init__"},
    {"cli", "plot", "sklearn", "__main__"},
]
OWNERS = {"dask": {"engine", "cli"}, "distributed": {"engine", "cli"}, "xarray": {"data", "cli"}}


def level(part):
    return next(i for i, layer in enumerate(LAYERS) if part in layer)


@pytest.mark.parametrize(
    "path", sorted(PACKAGE.rglob("*.py")), ids=lambda path: str(path.relative_to(PACKAGE))
)
def test_imports(path):
    here = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, part, *_ = f"{prefix}{alias.name}.__init__".split(".")
                assert here in OWNERS.get(package, {here}) or alias.name == "dask.config"  # our settings
                assert package != "daskrp" or level(part) <= level(here)
