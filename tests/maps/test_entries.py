"""The entries behind a seed are frozen. If a test here fails, the code is wrong, not the test."""

import math
from statistics import NormalDist

import numpy as np
import pytest

import daskrp as rp
from daskrp.maps import default_map, derive_seed
from daskrp.maps.entries import Table

MASK = 2**64 - 1


def philox(counter, key):
    """Philox4x64-10 as Salmon, Moraes, Dror and Shaw define it, in plain integers."""
    c, k = [counter >> 64 * i & MASK for i in range(4)], [key & MASK, key >> 64]
    for _ in range(10):
        a, b = 0xD2E7470EE14C6C93 * c[0], 0xCA5A826395121157 * c[2]
        c = [b >> 64 ^ c[1] ^ k[0], b & MASK, a >> 64 ^ c[3] ^ k[1], a & MASK]
        k = [k[0] + 0x9E3779B97F4A7C15 & MASK, k[1] + 0xBB67AE8584CAA73B & MASK]
    return c


def reference_row(table, row):
    """Follow the definition in docs/maps.md."""
    bits = 1 if table.kind == "rademacher" else 32
    words = math.ceil(table.width * bits / 64)
    pool = 0
    for i in range(words):
        step, lane = divmod(row * words + i, 4)
        pool |= philox((table.stream << 192) + step + 1, table.seed)[lane] << 64 * i
    draws = [pool >> bits * j & 2**bits - 1 for j in range(table.width)]
    if table.kind == "rademacher":
        return [(-1) ** draw for draw in draws]
    if table.kind == "gaussian":
        return [NormalDist().inv_cdf((draw + 0.5) / 2**32) for draw in draws]
    threshold = round(2**31 / (3 if table.kind == "sparse" else math.sqrt(table.length)))
    return [(-1) ** draw * math.sqrt(2**31 / threshold) * (draw // 2 < threshold) for draw in draws]


@pytest.mark.parametrize("kind", ["gaussian", "rademacher", "sparse", "very-sparse"])
@pytest.mark.parametrize(("seed", "width"), [(0, 1), (7, 5), (2**100 + 1, 131)])
def test_any_row_follows_the_definition(kind, seed, width):
    table, index = Table(seed, 3, kind, 50, width), [0, 1, 4, 5000, 5001, 10**12 + 3]
    expected = [reference_row(table, row) for row in index]
    np.testing.assert_allclose(table.rows(np.array(index)), expected, rtol=1e-13)


def test_khatri_rao_matrix_follows_the_definition():
    k, replicates, modes = 3, 2, (4, 5)
    factors = []
    for n, length in enumerate(modes):
        table = Table(11, 1 + n, "gaussian", length, k * replicates)
        factor = np.array([reference_row(table, row) for row in range(length)])
        factors.append(factor * math.sqrt(length) / np.linalg.norm(factor, axis=0))
    columns = np.transpose([np.kron(a, b) for a, b in zip(factors[0].T, factors[1].T, strict=True)])
    expected = (columns[:, 0::2] + columns[:, 1::2])[:19] / math.sqrt(k * replicates)
    omega = rp.KhatriRaoMap(19, k, seed=11, modes=modes, replicates=replicates)
    np.testing.assert_allclose(omega.matrix(), expected, rtol=1e-12)


def test_tensor_train_matrix_follows_the_definition():
    modes, shapes = (4, 2, 3), [(1, 3, 2), (2, 2, 2), (2, 2, 1)]
    cores = []
    for n, (length, shape) in enumerate(zip(modes, shapes, strict=True)):
        table = Table(11, 1 + n, "gaussian", length, math.prod(shape))
        cores.append(np.reshape([reference_row(table, row) for row in range(length)], (length, *shape)))
    expected = np.einsum("iapb,jbqc,kcrd->ijkpqr", *cores).reshape(24, 12)[:23, :11] / (2 * math.sqrt(11))
    omega = rp.TensorTrainMap(23, 11, seed=11, entries="gaussian", modes=modes, rank=2, grid=(3, 2, 2))
    np.testing.assert_allclose(omega.matrix(), expected, rtol=1e-11)


PINNED = {
    ("KhatriRaoMap", "spherical"): [-52.51243419803, -362.5058055806, 44.58338276054],
    ("KhatriRaoMap", "gaussian"): [-50.34816082635, -325.3888488331, 25.38607559948],
    ("KhatriRaoMap", "rademacher"): [-348.1422123213, 103.3456981849, 893.1608664364],
    ("KhatriRaoMap", "sparse"): [-17.32050806762, 0, -143.7602169613],
    ("KhatriRaoMap", "very-sparse"): [0, 0, -74.79068918054],
    ("DenseMap", "gaussian"): [-864.1106256052, -856.6971735267, 447.2016031175],
    ("DenseMap", "rademacher"): [-30.59956426705, 304.2635918629, -724.574587833],
    ("DenseMap", "sparse"): [600.9999998601, 26.99999999371, 47.99999998882],
    ("DenseMap", "very-sparse"): [64.06012178103, 349.5852360051, -215.9741248618],
    ("TensorTrainMap", "spherical"): [-83.54118918287, -139.1367768829, -317.071738579],
    ("TensorTrainMap", "gaussian"): [-75.9609643361, -140.5888580333, -171.165242486],
    ("TensorTrainMap", "rademacher"): [-348.1422123213, 76.78758580222, -192.2576396401],
    ("TensorTrainMap", "sparse"): [-24.24871129467, 53.69357500963, 5.196152420287],
    ("TensorTrainMap", "very-sparse"): [-20.56743952465, 123.4046371479, 5.609301688541],
}


@pytest.mark.parametrize(("kind", "entries"), PINNED)
def test_known_answers(kind, entries):
    matrix = getattr(rp, kind)(101, 3, seed=42, entries=entries).matrix()
    np.testing.assert_allclose(np.arange(1, 102) @ matrix, PINNED[kind, entries], rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize(
    ("shape", "k", "modes", "replicates"),
    [
        ((28, 28), 50, (784,), 1),
        ((2**14,), 64, (2**14,), 1),
        ((2**14,), 65, (128, 128), 4),
        ((1_000_003,), 8, (1000, 1001), 4),
        ((3, 500, 600), 64, (1500, 600), 4),
        ((10**10,), 8, (2154, 2155, 2155), 16),
    ],
)
def test_the_map_for_an_integer_is_frozen(shape, k, modes, replicates):
    assert default_map(shape, k, 5) == rp.KhatriRaoMap(shape, k, seed=5, modes=modes, replicates=replicates)


@pytest.mark.parametrize(
    ("shape", "k", "grid"),
    [
        ((100, 100), 24, (6, 4)),
        ((25, 20, 20), 24, (4, 2, 3)),
        ((10, 10, 10, 10), 24, (3, 2, 2, 2)),
        (784, 50, (10, 5)),
        (784, 47, (7, 7)),
        (784, 202, (15, 14)),
        (784, 1, (1, 1)),
        (50, 7, (7,)),
        ((1, 28, 28), 64, (1, 8, 8)),
        ((500, 500, 3), 1000, (19, 18, 3)),
        ((2, 50), 400, (20, 20)),
        (10**12, 10**9 + 7, (1001, 1000, 1000)),
    ],
)
def test_the_grid_for_an_integer_is_frozen(shape, k, grid):
    assert rp.TensorTrainMap(shape, k).grid == grid


def test_derived_seeds_are_frozen():
    assert derive_seed(0, "range") == 13301701661970818871
