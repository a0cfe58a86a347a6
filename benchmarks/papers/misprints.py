"""Formulas that do not hold as printed, each beside a simulation."""

import math

import numpy as np

import daskrp as rp
from benchmarks.papers.page import Page

Row = tuple[str, float, float, float]  # what it is; as printed; as it holds; simulated
DRAWS = 400_000


def run(page: Page) -> None:
    page.heading(2, "Where the papers' formulas are wrong")
    rows = [_norm_variance(), _product_variance(), _balanced_variance(), _step_features()]
    page.table(
        ["Formula and case", "As printed", "What holds", "Simulated"],
        [[what, *(f"{value:.3g}" for value in values)] for what, *values in rows],
    )
    page.claim(
        all(abs(seen / right - 1) < 0.05 < abs(seen / printed - 1) for _, printed, right, seen in rows),
        """Theorem 4.3.2 leaves out the terms in which the modes pair up differently. They vanish for one mode
        and for a spike, and on smooth data turn its 2 into as much as 3ᴺ − 1. Lemma 4.3.4's limit has
        2‖x‖²‖y‖² for ‖x‖²‖y‖² + ⟨x, y⟩². Theorem 3.3 gives an upper bound; the optimum is the squared nuclear
        norm of Q_X Q_Wᵀ. Two step features both fire with probability (π − θ)/2π, not θ/2π.""",
    )
    x = np.kron(*(np.random.default_rng(n).standard_normal((20, 3)) @ np.eye(3, 20) for n in range(2)))
    error = rp.averaged_range(x, rp.KhatriRaoMap(400, 5, entries="gaussian"), 1).error
    page.claim(
        error > 0.1,
        f"""Proposition 4.3.6 of the Khatri-Rao paper promises no error when five columns sketch the Kronecker
        product of two matrices of rank 3. That product has rank 9, and we measure {error:.2f}.""",
    )


def _norm_variance() -> Row:
    x = np.full((30, 30), 1 / 30)
    columns = DRAWS * rp.project(x, rp.KhatriRaoMap(x.shape, DRAWS, entries="gaussian")) ** 2
    return (
        "Khatri-Rao Theorem 4.3.2: Var‖Ωᵀx‖² for a constant 30 x 30, Gaussian, k = 10",
        (6 * np.sum(x**4) + 2) / 10,
        rp.KhatriRaoMap(x.shape, 10, entries="gaussian").variance(x),
        columns.var() / 10,
    )


def _product_variance() -> Row:
    pair = np.zeros((2, 2, 2))
    pair[0, 0, 0] = pair[1, 1, 1] = 1
    y = rp.project(pair, rp.KhatriRaoMap((2, 2), DRAWS // 10, entries="gaussian", replicates=50))
    what = "Khatri-Rao Lemma 4.3.4: k Var⟨Ωᵀx, Ωᵀy⟩ for an orthonormal pair, with many replicates"
    return what, 2, 1, np.var(DRAWS // 10 * y[0] * y[1])


def _balanced_variance() -> Row:
    x, w = np.diag([3.0, 1.0]), np.diag([1.0, 2.0])
    pair = rp.balance(x, w, rp.DenseMap(2, DRAWS), kind="full")
    return (
        "Asymmetric Theorem 3.3: the least ‖A Q_Xᵀ‖²‖A⁻ᵀ Q_Wᵀ‖² for the scales (3, 1) and (1, 2)",
        (np.linalg.svdvals(x) @ np.linalg.svdvals(w)) ** 2,
        np.linalg.norm(x @ w.T, "nuc") ** 2,
        np.sum(rp.project(x, pair.left) ** 2) * np.sum(rp.project(w, pair.right) ** 2),
    )


def _step_features() -> Row:
    z = rp.embed(np.array([[1, 0], [math.cos(1), math.sin(1)]]), DRAWS, kernel="arccos0")
    what = "Structured section 2.1 (Choromanski and Fagan): the mean product of step features at θ = 1"
    return what, 1 / math.tau, (math.pi - 1) / math.tau, z[0] @ z[1] / 2
