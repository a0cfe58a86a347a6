"""What a release wrote goes on loading, and gives the values that it gave then.

If a pickle fails, keep the old name importable, or convert the old state in `__setstate__`.
"""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from daskrp import sklearn
from tests.storage import released
from tests.storage.released import FIELD

FOLDER = Path(__file__).parent / "release-0.1.0"
with np.load(FOLDER / "values.npz") as file:
    PINNED = dict(file)


@pytest.mark.parametrize("name", sorted(PINNED))
def test_a_stored_object_gives_its_pinned_values(name):
    found = released.values(released.load(FOLDER / name))
    np.testing.assert_allclose(found, PINNED[name], atol=1e-9, strict=True)
    if getattr(found, "name", None) == "tas":
        xr.testing.assert_identical(found.copy(data=FIELD.data), FIELD)
        assert (found.time.dtype, found.lead.dtype) == ("M8[ns]", "m8[ns]")


@pytest.mark.parametrize("suffix", [".pickle", ".nc"])
def test_a_stored_map_equals_a_new_one(suffix):
    for name, new in released.maps().items():
        stored = released.load(FOLDER / f"{name}{suffix}")
        assert (stored, hash(stored)) == (new, hash(new))


@pytest.mark.parametrize("name", [name for name in sorted(PINNED) if name[0].isupper()])
def test_a_stored_estimator_has_every_parameter_of_a_new_one(name):
    stored = released.load(FOLDER / name)
    assert type(stored) is getattr(sklearn, Path(name).stem.partition("-")[0])
    assert stored.get_params().keys() == type(stored)().get_params().keys()
