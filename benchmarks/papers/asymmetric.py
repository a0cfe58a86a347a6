"""Ryder, Karnin and Liberty: matrix products with a balance, and regression across the exponent."""

import numpy as np
from scipy.stats import ortho_group
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.model_selection import train_test_split

import daskrp as rp
from benchmarks.papers.page import Page, mnist
from daskrp.sklearn import ProjectedLinearRegression, ProjectedLogisticRegression

# Their appendix B: by what factor the diagonal and the full balance lower the squared error.
GAINS = {
    ("diag", "diag"): (3, 3),
    ("uniform", "diag"): (1.5, 2.25),
    ("uniform", "unifskew"): (1.5, 2.25),
    ("uniform", "uniform"): (1, 2),
}
# Their Tables 1 and 2, at the exponents of ours: the squared error, or the percentage classed wrongly.
ERRORS = {
    "theirs: Slice, linear, k = 25": (12.9, 14.0, 15.5, 29.7, None, None, None),
    "theirs: E2006, linear, k = 250": (None, None, None, 265.2, 264.0, 263.7, 262.6),
    "theirs: Cifar10, logistic, k = 200": (24.7, 24.8, 24.0, 24.0, 26.7, 26.9, 26.6),
    "theirs: RCV1, logistic, k = 200": (49.5, 43.3, 40.9, 38.8, 34.8, 39.1, 43.1),
}


def products(page: Page) -> None:
    page.heading(2, "Matrix products")
    page.say(
        """Appendix B of Ryder, Karnin and Liberty multiplies two sets of 1000 samples of 100 features through
        a map of signs. "diag" has independent features with Laplace scales, "uniform" has uniform scales
        along random directions, and "unifskew" is the mean of one of each. The table gives the factor by
        which a balance lowers the squared error of `matmul`: theirs, then **ours**, the median and range
        over 9 draws of the data, with 20 maps each at k = 20."""
    )
    rows, gaps = [], []
    for names, published in GAINS.items():
        gains = np.array([_gains(*names, seed) for seed in range(9)]).T
        gaps.append(np.abs(np.median(gains, axis=1) / published - 1).max())
        cells = (
            f"{theirs:g}, **{np.median(ours):.1f}** ({ours.min():.1f} to {ours.max():.1f})"
            for theirs, ours in zip(published, gains, strict=True)
        )
        rows.append([" and ".join(names), *cells])
    page.table(["Samples", "Diagonal balance", "Full balance"], rows)
    page.claim(
        max(gaps) < 0.5,
        """The pattern is theirs: the diagonal balance is enough for independent features, and only the full
        one helps with rotated ones. The paper does not say whether its scales are variances or standard
        deviations, nor how many draws it took. We take standard deviations, for which the gain on "diag and
        diag" tends to (E s²)²/(E|s|)⁴ = 4; as variances it would be 1.6.""",
    )


def _gains(first: str, second: str, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    a, b = _samples(first, rng), _samples(second, rng).T
    exact, errors = a @ b, np.zeros(3)
    for draw in range(20):
        omega = rp.DenseMap(100, 20, seed=20 * seed + draw)
        errors += [
            np.sum((rp.matmul(a, b, omega, balance=how) - exact) ** 2) for how in (None, "diagonal", "full")
        ]
    return errors[0] / errors[1:]


def _samples(name: str, rng: np.random.Generator) -> np.ndarray:
    if name == "unifskew":
        return (_samples("diag", rng) + _samples("uniform", rng)) / 2
    z = rng.standard_normal((1000, 100))
    return (
        z * rng.laplace(size=100)
        if name == "diag"
        else z * rng.random(100) @ ortho_group.rvs(100, random_state=rng)
    )


def regression(page: Page) -> None:
    page.heading(2, "Regression across the exponent")
    page.say(
        """Their Tables 1 and 2 scale each feature by (E x²)^λ before projecting, where λ = 0 is the plain
        projection. Their data sets are in no package, so the first rows quote them, and the others use
        MNIST and scikit-learn's copies of the diabetes data (Efron, Hastie, Johnstone and Tibshirani) and
        the Wisconsin breast cancer data (Wolberg, Street and Mangasarian). Ours are errors on held-out
        samples, and means of 10 maps. All are relative to λ = 0; the best fixed one is bold."""
    )
    exponents = (-1, -0.5, -0.25, 0, 0.25, 0.5, 1)
    rows = {name: [*errors, None, None] for name, errors in ERRORS.items()}
    images, digits = mnist()
    problems = {
        "diabetes, linear, k = 5": (
            ProjectedLinearRegression,
            5,
            *load_diabetes(return_X_y=True, scaled=False),
        ),
        "MNIST digit's value, linear, k = 50": (ProjectedLinearRegression, 50, images, digits),
        "breast cancer, logistic, k = 5": (
            ProjectedLogisticRegression,
            5,
            *load_breast_cancer(return_X_y=True),
        ),
        "MNIST odd or even, logistic, k = 50": (ProjectedLogisticRegression, 50, images, digits % 2),
    }
    for name, (model, k, x, y) in problems.items():
        errors = np.zeros(len(exponents) + 2)
        for seed in range(10):
            train, test, known, hidden = train_test_split(x, y, random_state=seed)
            for i, exponent in enumerate((*exponents, "search", "learn")):
                fitted = model(k, exponent=exponent, map="dense", random_state=seed).fit(train, known)
                errors[i] += np.mean((fitted.predict(test) - hidden) ** 2)  # of classes, the share wrong
        rows[name] = list(errors)

    def cells(errors: list) -> list[str]:
        texts = [f"{error / errors[3]:.2f}" if error else "" for error in errors]
        best = errors.index(min(filter(None, errors[:-2])))
        return [f"**{text}**" if i == best else text for i, text in enumerate(texts)]

    page.table(
        ["Data", *(f"λ = {exponent:g}" for exponent in exponents), "Searched", "Learned"],
        [[name, *cells(errors)] for name, errors in rows.items()],
    )
    ours = np.array([rows[name] for name in problems])
    best = np.take(exponents, ours[:, :-2].argmin(axis=1))
    excess = (ours[:, -2:] / ours[:, :-2].min(axis=1, keepdims=True)).max() - 1
    page.claim(
        best.min() < 0 < best.max() and excess < 0.2,
        f"""As in the paper, the best exponent depends on the data, and may have either sign. Giving all
        features one size, λ = -0.5, helps on one data set and ruins another. Searching or learning λ comes
        within {max(excess, 0.01):.0%} of the best fixed value, or beats it. Unlike the paper, we keep the
        scaled features' mean square fixed, so that the penalty means the same at every λ.""",
    )
