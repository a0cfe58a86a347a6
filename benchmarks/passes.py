"""A chart of error against passes over the data, for daskrp and its peers."""

import dask.array as da
import numpy as np
from matplotlib.figure import Figure
from sklearn.utils.extmath import randomized_svd

import daskrp as rp
from benchmarks import matrices, tucker
from benchmarks.harness import figure
from benchmarks.pages import DOCS

Curves = dict[str, dict[int, float]]


def _svd() -> Curves:
    x = np.matmul(*matrices.factors(2048, 8192))
    lazy = da.from_array(x, chunks=(256, -1), name=False)
    return {
        "daskrp": {n: matrices.ours(lazy, passes=n, route="krylov")() for n in (1, 2, 3)},
        "svd_compressed": {2 * n + 2: matrices.peer(lazy, n_power_iter=n, iterator="QR")() for n in range(8)},
        "svd_compressed, 56 columns": {
            2 * n + 2: matrices.peer(lazy, n_power_iter=n, iterator="QR", n_oversamples=36)()
            for n in range(5)
        },
        "randomized_svd": {
            2 * n + 2: matrices.error(randomized_svd(x, matrices.RANK, n_iter=n, random_state=0)[1])
            for n in range(8)
        },
    }


def _tucker() -> Curves:
    x = tucker.cube(256)
    ours = {n: rp.tucker(x, tucker.RANKS, passes=n).reconstruct() for n in (1, 2, 3)}
    return {
        "daskrp": {n: float(np.sqrt(np.square(x - y).sum() / np.square(x).sum())) for n, y in ours.items()},
        # An iteration multiplies the whole tensor once for each mode, and once for the core.
        "TensorLy": {4 * n: tucker.peer(x, n_iter_max=n)() for n in (1, 2, 3)},
    }


def run() -> bool:
    panels = {"SVD: largest error of a singular value": _svd(), "Tucker: relative error": _tucker()}
    chart = Figure((9, 3.4), layout="constrained")
    for ax, (title, curves) in zip(chart.subplots(1, 2), panels.items(), strict=True):
        for name, curve in curves.items():
            ax.plot(
                list(curve), list(curve.values()), "o-", label=name, linewidth=1 + 1.5 * (name == "daskrp")
            )
        ax.set(
            title=title, xlabel="passes over the data", yscale="log" if "SVD" in title else "linear", xlim=0
        )
        ax.legend(frameon=False, fontsize="small")
    chart.savefig(DOCS / "passes.png", dpi=100)

    ours, *peers = (
        min(n for n, error in curve.items() if error <= 1e-3)
        for curve in next(iter(panels.values())).values()
    )
    measured = f"{ours}; the peers take {min(peers)} or more"
    return figure("Passes for `svd` to come within 1e-3, at rank 20", measured, "2", ours <= 2)
