"""The geometric median, as weights on the points."""

import numpy as np

from daskrp._core.arrays import Array

_MOST_STEPS = 10_000


def median_weights(points: Array) -> Array:
    """Return w ≥ 0 with Σw = 1, such that w @ points has the least sum of distances to the rows.

    >>> median_weights(np.array([[0.0], [1.0], [100.0]]))
    array([0., 1., 0.])
    """
    count = len(points)
    weights = np.full(count, 1 / count)
    centred = (points - weights @ points).view(np.float64)
    if count <= 2 or not centred.any():  # between two points, any is a median
        return weights
    # The same distances, in few axes.
    points = np.transpose(np.linalg.qr(centred.T / np.abs(centred).max(), mode="r"))

    # Weiszfeld's iteration only crawls towards a median that is one of the points. Such a point is known
    # by the unit vectors to the others: they do not outweigh the points that sit there (Kuhn).
    for point in points:
        distances = np.linalg.norm(points - point, axis=1)
        here = distances < 1e-12
        if np.linalg.norm((1 / distances[~here]) @ (points - point)[~here]) <= here.sum() + 1e-12:
            shared: Array = here / here.sum()
            return shared

    for _ in range(_MOST_STEPS):
        distances = np.linalg.norm(points - weights @ points, axis=1)
        pull = (distances >= 1e-12) / np.maximum(distances, 1e-12)  # a point that is hit is no median
        weights, before = pull / pull.sum(), weights
        if np.abs(weights - before).max() < 1e-13:
            break
    return weights
