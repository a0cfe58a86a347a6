"""Sun, Guo, Tropp and Udell: cosine similarities, and sketching with and without averaging."""

from functools import partial

import numpy as np
from scipy.spatial.distance import pdist

import daskrp as rp
from benchmarks.papers.page import Page, mnist

# Their Tables 4.1 and 4.2: dense, TRP and TRP(5).
COSINES = {
    ("MNIST", "gaussian"): (0.1198, 0.1540, 0.1262),
    ("MNIST", "sparse"): (0.1198, 0.1609, 0.1264),
    ("MNIST", "very-sparse"): (0.1189, 0.1662, 0.1276),
    ("noise", "gaussian"): (0.1409, 0.1431, 0.1412),
    ("noise", "sparse"): (0.1407, 0.1431, 0.1411),
    ("noise", "very-sparse"): (0.1412, 0.1520, 0.1427),
}
MAPS = (rp.DenseMap, rp.KhatriRaoMap, partial(rp.KhatriRaoMap, replicates=5))


def cosines(page: Page) -> None:
    page.heading(2, "Cosine similarity")
    page.say(
        """Tables 4.1 and 4.2 of Sun, Guo, Tropp and Udell give the root mean square error of pairwise cosines
        at k = 50, for a dense map and for Khatri-Rao maps of two modes with one and five replicates. The data
        are 50 MNIST images, here five of each digit, and 100 vectors of 10⁴ Gaussian numbers. Ours are means
        of 400 maps for MNIST and of 100 for noise. Each cell has theirs, then **ours**."""
    )
    data = {"MNIST": mnist()[0][::100], "noise": np.random.default_rng(0).standard_normal((100, 10**4))}
    rows, gaps = [], dict.fromkeys(data, 0.0)
    for (name, entries), published in COSINES.items():
        x, seeds = data[name], range(400 if name == "MNIST" else 100)
        truth, cells = pdist(x, "cosine"), []
        for make, theirs in zip(MAPS, published, strict=True):
            projected = (rp.project(x, make(x.shape[1], 50, seed=seed, entries=entries)) for seed in seeds)
            ours = np.mean([np.sqrt(np.mean((pdist(y, "cosine") - truth) ** 2)) for y in projected])
            gaps[name] = max(gaps[name], abs(ours / theirs - 1))
            cells.append(f"{theirs:.4f}, **{ours:.4f}**")
        rows.append([name, entries, *cells])
    page.table(["Data", "Entries", "Dense", "One replicate", "Five replicates"], rows)
    page.claim(
        max(gaps.values()) < 0.07,
        f"""The figures agree within {gaps["MNIST"]:.1%} on MNIST, where the images are not the same, and
        within {gaps["noise"]:.1%} on noise. The paper's captions say "inner product"; its numbers are those
        of cosines, with the projected vectors normalised.""",
    )


def sketching(page: Page) -> None:
    page.heading(2, "Sketching with and without averaging")
    page.say(
        """Their Figure 4.2 approximates the first unfolding of a tensor of rank 5, with 10% noise, from a
        sketch of k columns. Their tensors of order 3 and 4 are 400³ and 100⁴; ours are smaller, with the same
        number of modes. These are mean relative errors over 10 maps, from `averaged_range`."""
    )
    rows = {}
    for length, order, side in ((900, 2, 30), (144, 3, 12), (49, 4, 7)):
        x, modes = _noisy_tensor(length, order), (side,) * (2 * order - 2)
        for k in (5, 10, 25):
            errors = []
            for seed in range(10):
                dense = rp.DenseMap(x.shape[1], k, seed=seed, entries="gaussian")
                omega = rp.KhatriRaoMap(x.shape[1], k, seed=seed, entries="gaussian", modes=modes)
                results = (
                    rp.averaged_range(x, dense, 1),
                    rp.averaged_range(x, omega, 1),
                    rp.averaged_range(x, omega, 5),
                    rp.averaged_range(x, omega, 5, average="median"),
                    rp.svd(x, min(5 * k, length), passes=2, seed=seed),
                )
                errors.append([result.error for result in results])
            rows[f"{length}{'²³⁴'[order - 2]}", len(modes), k] = np.mean(errors, axis=0)
    page.table(
        ["Tensor", "Modes", "k", "Dense", "Khatri-Rao", "Mean of 5", "Median of 5", "`svd` at rank 5k"],
        [[*case, *(f"{error:.3f}" for error in errors)] for case, errors in rows.items()],
    )
    dense, single, mean, median, svd = np.transpose(list(rows.values()))
    page.claim(
        all(np.maximum(mean, median) < np.minimum(dense, single)) and all(svd < np.minimum(mean, median)),
        """As in the paper, the average beats a single map of either kind. But it has five times the rank and
        the work, which the paper does not weigh: with that rank and two passes, `svd` does better still.""",
    )


def _noisy_tensor(length: int, order: int) -> np.ndarray:
    rng = np.random.default_rng(order)
    x = rng.random((5,) * order)
    for _ in range(order):
        x = np.tensordot(x, np.linalg.qr(rng.standard_normal((length, 5))).Q, (0, 1))
    return (x + 0.1 * np.sqrt(np.mean(x**2)) * rng.standard_normal(x.shape)).reshape(length, -1)
