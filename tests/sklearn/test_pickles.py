"""Fitted estimators are stored data: the files in `pickles` must go on loading, and are never made anew.

If one fails, keep the old name importable, or convert the old state in `__setstate__`.
"""

import pickle
from pathlib import Path

import numpy as np
import pytest

from daskrp import sklearn

X = np.sin(np.arange(48.0).reshape(12, 4) ** 2)


def fitted(name):
    return getattr(sklearn, name)(2, random_state=0).fit(X, X[:, 0] > 0)


@pytest.mark.parametrize("name", sklearn.__all__)
def test_a_stored_estimator_gives_what_a_new_one_does(name):
    stored = pickle.loads((Path(__file__).parent / "pickles" / f"{name}.pickle").read_bytes())
    new = fitted(name)
    assert vars(stored).keys() == vars(new).keys()
    method = next(each for each in ("transform", "predict_proba", "predict") if hasattr(new, each))
    np.testing.assert_allclose(getattr(stored, method)(X), getattr(new, method)(X), atol=1e-5)
    if hasattr(new, "partial_fit"):
        np.testing.assert_allclose(stored.partial_fit(X**2).components_, new.partial_fit(X**2).components_)
