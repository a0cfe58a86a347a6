"""Feng, Tang, He, Zhou and Liao: distances under tensor-train maps, by modes, ranks and entries."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

import daskrp as rp
from benchmarks.papers.page import Page

# Their Table 3: the variance and the storage of a Gaussian Khatri-Rao map, then of a tensor-train map.
TABLE = {
    ((6, 4), (100, 100)): ((0.0026, 4800), (0.0026, 1000)),
    ((4, 3, 2), (25, 20, 20)): ((0.0062, 1560), (0.0028, 200)),
    ((3, 2, 2, 2), (10, 10, 10, 10)): ((0.0123, 960), (0.0035, 90)),
}
MAPS = 1500


def ratios(make: Callable[..., Any]) -> np.ndarray:
    """Return, for each of many maps, the mean ratio of projected to true distance among 10 noise vectors."""
    x = np.random.default_rng(0).standard_normal((10, *make().shape))
    distances = pdist(x)
    return np.array([np.mean(pdist(rp.project(x, make(seed=seed))) / distances) for seed in range(MAPS)])


def distances(page: Page) -> None:
    page.heading(2, "Distances under a tensor train")
    page.say(
        f"""Table 3 of Feng, Tang, He, Zhou and Liao gives the variance, over maps, of the mean ratio of
        projected to true distance among 10 vectors of 10⁴ Gaussian numbers, at k = 24. Theirs come from 100
        maps and ours from {MAPS}. Each cell has theirs, then **ours**."""
    )
    rows, gaps, same_storage = [], [], True
    for (k, modes), published in TABLE.items():
        makers = (
            partial(rp.KhatriRaoMap, 10**4, 24, modes=modes, entries="gaussian"),
            partial(rp.TensorTrainMap, 10**4, k, modes=modes),
        )
        row = [", ".join(map(str, k)), ", ".join(map(str, modes))]
        for make, (variance, storage) in zip(makers, published, strict=True):
            ours = ratios(make).var(ddof=1)
            gaps.append(abs(variance / ours - 1))
            same_storage &= make().stored == storage
            row += [f"{variance:.4f}, **{ours:.4f}**", f"{storage}, **{make().stored}**"]
        rows.append([*row, f"{makers[1]().variance(np.full(10**4, 0.01)):.2f}"])
    kinds = [f"{kind}: {what}" for kind in ("Khatri-Rao", "Train") for what in ("variance", "storage")]
    page.table(["k per mode", "Modes", *kinds, "Train: Var‖Ωᵀx‖², constant x"], rows)
    page.claim(
        same_storage and max(gaps) < 3 * (2 / 99) ** 0.5,
        f"""The storage is the same, and the variances differ by {max(gaps):.0%} at most. A variance from 100
        maps has a standard error of 14% or more. The last column is not in the paper: on a constant field of
        unit norm a dense map has a variance of 2/k = 0.08, so **noise flatters the tensor train**.""",
    )


def ranks(page: Page) -> None:
    page.heading(2, "Ranks and entries of a tensor train")
    page.say("Their Figure 2 varies the rank, for modes (10, 10, 10) and k = (4, 3, 2), in the same measure.")
    make = partial(rp.TensorTrainMap, 1000, (4, 3, 2), modes=(10, 10, 10))
    found = {
        rank: [ratios(partial(make, rank=rank, entries=entries)) for entries in ("rademacher", "gaussian")]
        for rank in (1, 2, 5, 10)
    }
    smooth = {rank: make(rank=rank).variance(np.full(1000, 1000**-0.5)) for rank in found}
    page.table(
        [
            "Rank",
            "Rademacher: mean, variance",
            "Gaussian: mean, variance",
            "Rademacher: Var‖Ωᵀx‖², constant x",
        ],
        [[rank, *map(_moments, both), f"{smooth[rank]:.2f}"] for rank, both in found.items()],
    )
    signs, normal = np.var(list(found.values()), axis=2).T
    page.claim(
        all(signs < normal) and signs.max() < 2 * signs.min() and smooth[10] < smooth[1] / 4,
        """As they found, signs beat Gaussian entries at every rank, and with signs the rank matters little.
        They conclude that rank 1 is enough. That holds for noise only: on smooth data, a higher rank is
        far better.""",
    )


def entries(page: Page) -> None:
    page.say("Their Figure 3 varies the entries at rank 1, for modes (25, 10, 10) and k = (k/2, 2, 1).")
    kinds = ("rademacher", "gaussian", "sparse")
    make = partial(rp.TensorTrainMap, 2500, modes=(25, 10, 10))
    found = {k: [ratios(partial(make, (k // 2, 2, 1), entries=kind)) for kind in kinds] for k in (10, 50)}
    page.table(
        ["k", *(f"{kind.capitalize()}: mean, variance" for kind in kinds)],
        [[k, *map(_moments, each)] for k, each in found.items()],
    )
    variances = np.var(list(found.values()), axis=2)
    gains = variances[:, 1:] / variances[:, :1]
    page.claim(
        gains.min() > 8,
        f"""They report a variance at least ten times smaller with signs; we find {gains.min():.0f} to
        {gains.max():.0f} times. A vector of signs has a fixed length, and the others do not.""",
    )


def _moments(values: np.ndarray) -> str:
    return f"{values.mean():.3f}, {values.var(ddof=1):.4f}"
