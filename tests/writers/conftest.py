from tests.cli.conftest import daskrp, field, tas  # noqa: F401  # most tests go through the command
