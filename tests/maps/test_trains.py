"""Samples in tensor-train form, against TensorLy's full tensors."""

import pickle
from functools import partial

import numpy as np
import pytest
from tensorly.tt_tensor import TTTensor, tt_to_tensor

import daskrp as rp
from tests.support import exact, gaussian, relative_error, rounding


def cores(shape=(4, 5, 3), rank=2, seed=0, dtype=float):
    ranks = [1, *[rank] * (len(shape) - 1), 1]
    return [gaussian((ranks[n], size, ranks[n + 1]), 9 * seed + n, dtype) for n, size in enumerate(shape)]


@pytest.mark.parametrize("shape", [(6,), (4, 1), (4, 5, 3, 2)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_norm_inner_product_and_distance(shape, dtype):
    a, b = cores(shape, 3, 0, dtype), cores(shape, 2, 1, dtype)
    x, y, train = tt_to_tensor(a), tt_to_tensor(b), pickle.loads(pickle.dumps(rp.TensorTrain(a)))
    np.testing.assert_allclose(train.reconstruct(), x)
    assert train.norm() == pytest.approx(np.linalg.norm(x), rel=1e-12)
    assert train.inner(b) == pytest.approx(np.vdot(x, y), rel=1e-12)
    assert train.distance(TTTensor(b)) == pytest.approx(np.linalg.norm(x - y), rel=1e-12)


def test_the_distance_of_nearly_equal_trains_does_not_cancel():
    a = cores((1000,) * 4, 3)
    train, step = rp.TensorTrain(a), 1e-11 * gaussian(a[2].shape, 7)
    near = [a[0] * 2.0**40, a[1], a[2] + step, a[3] / 2.0**40]
    assert train.distance(near) == pytest.approx(rp.TensorTrain([*a[:2], step, a[3]]).norm(), rel=1e-3)
    assert train.distance(train) < 1e-14 * train.norm()


@pytest.mark.parametrize("dtype", ["f8", "f4", "c16"])
@pytest.mark.parametrize("shape", [(6,), (4, 5, 3)])
@pytest.mark.parametrize(
    "make",
    [
        partial(rp.TensorTrainMap, k=12),
        partial(rp.TensorTrainMap, k=11, rank=3, entries="spherical"),
        partial(rp.KhatriRaoMap, k=7, replicates=2),
    ],
)
def test_projection_equals_the_matrix(make, shape, dtype):
    a, omega = cores(shape, dtype=dtype), make(shape)
    y = rp.project(rp.TensorTrain(a), omega)
    assert (y.shape, y.dtype) == ((omega.k,), dtype)
    assert relative_error(tt_to_tensor(a).ravel() @ omega.matrix(), y) < rounding(dtype)


@pytest.mark.parametrize("k", range(1, 13))
def test_a_projected_train_has_zeros_beyond_k(k):
    omega = rp.TensorTrainMap(60, k, modes=(4, 5, 3), rank=2, grid=(2, 3, 2))
    expected = np.pad(tt_to_tensor(cores()).ravel() @ omega.matrix(), (0, 12 - k)).reshape(2, 3, 2)
    np.testing.assert_allclose(rp.TensorTrain(cores()).project(omega).reconstruct(), expected, atol=1e-12)


@pytest.mark.parametrize(("shape", "rank"), [((4, 5, 3), 2), ((4, 4, 4), 1)])
def test_every_form_of_a_train_and_lists_of_them(shape, rank):
    a, omega = cores(shape, rank), rp.TensorTrainMap(shape, 8)
    forms, expected = (
        [a, tuple(a), TTTensor(a), rp.TensorTrain(TTTensor(a))],
        rp.project(tt_to_tensor(a), omega),
    )
    for form in forms:
        np.testing.assert_allclose(rp.project(form, omega), expected)
    np.testing.assert_allclose(rp.project(forms, omega), [expected] * 4)


@pytest.mark.parametrize(("omega", "axes"), [(3, 0), (rp.TensorTrainMap((1, 4, 1), 3), None)])
def test_a_list_of_cores_is_an_array_if_the_call_says_so(omega, axes):
    a = cores((4, 4, 4), rank=1)
    np.testing.assert_array_equal(rp.project(a, omega, sample_dims=axes), rp.project(np.array(a), omega))


@pytest.mark.parametrize("x", [cores((4, 4, 4), rank=1), [cores((4, 4, 4), rank=1)] * 2])
def test_an_integer_does_not_say(x):
    with pytest.raises(ValueError, match=r"numpy.stack\(x\).*TensorTrain\(x\)"):
        rp.project(x, 3)


def test_only_project_takes_a_train():
    train = rp.TensorTrain(cores())
    embed = partial(rp.embed, map_or_k=3, kernel="angular")
    for call, x in [
        (embed, cores()),
        (embed, [TTTensor(cores())]),
        (partial(rp.svd, rank=1), train),
        (rp.recommend_k, [train, train]),
        (rp.DenseMap(train.shape, 2).variance, train),
    ]:
        with pytest.raises(TypeError, match="only project takes one"):
            call(x)


@pytest.mark.parametrize(("dtype", "size"), [("f8", 1e200), ("f8", 1e-200), ("c16", 1e200), ("f4", 2e37)])
@pytest.mark.parametrize("bond", [(1, 1), (1, -1)])
def test_factors_that_cancel_across_cores_do_not_leave_the_range(dtype, size, bond):
    a, b = cores((40, 5, 3, 4), dtype=dtype), cores((40, 5, 3, 4), seed=1, dtype=dtype)
    x, y = (tt_to_tensor([exact(core) for core in each]) for each in (a, b))
    grow = size ** np.array(bond, float)
    moved = [a[0] * grow, a[1] / grow[:, None, None], a[2], a[3]]
    if bond == (1, 1):
        moved = [a[0] * size, a[1] * size, a[2] / size, a[3] / size]
    train, tol = rp.TensorTrain([core.astype(dtype) for core in moved]), rounding(dtype)
    assert relative_error(x, train.reconstruct()) < tol
    found = [train.norm(), train.inner(train), train.inner(b), train.distance(b)]
    expected = [np.linalg.norm(x), np.vdot(x, x), np.vdot(x, y), np.linalg.norm(x - y)]
    np.testing.assert_allclose(found, expected, rtol=100 * tol)
    for omega in (rp.TensorTrainMap(x.shape, 11, rank=2), rp.KhatriRaoMap(x.shape, 5)):
        assert relative_error(x.ravel() @ omega.matrix(), rp.project(train, omega)) < tol


def test_long_trains_zeros_and_results_out_of_range():
    long = rp.TensorTrain([np.ones((1, 256, 1))] * 300 + [np.full((1, 1, 1), 2.0**-600)] * 2)
    assert (long.norm(), long.inner(long)) == pytest.approx((1, 1))
    a = cores()
    a[0][..., 1], a[1][1] = 0, 1e300  # a bond that carries nothing
    assert relative_error(tt_to_tensor(a), rp.TensorTrain(a).reconstruct()) < 1e-14
    zero = rp.TensorTrain([a[0] * 0, *a[1:]])
    assert (zero.norm(), zero.inner(a), zero.reconstruct().any()) == (0, 0, False)
    with pytest.raises(ValueError, match="too large for float32"):
        rp.project([np.full((1, n, 1), 1e30, "f4") for n in (2, 3)], rp.KhatriRaoMap((2, 3), 4))


def test_a_map_that_loses_the_train_warns():
    with pytest.warns(rp.AccuracyWarning, match="0 times the norm.*longer modes"):
        rp.project([np.ones((1, 2, 1))] * 30, rp.TensorTrainMap((2,) * 30, 256))
    y = rp.project([np.ones((1, 2**15, 1))] * 2, rp.TensorTrainMap((2**15,) * 2, 256))
    assert np.linalg.norm(y) == pytest.approx(2**15, rel=0.7)


def test_a_trillion_entries_are_never_formed():
    a, b = (rp.TensorTrain(cores((1000,) * 4, 3, seed)) for seed in range(2))
    y = rp.project([a, b], rp.TensorTrainMap(10**12, 20**4, modes=a.shape))
    assert np.linalg.norm(y[0] - y[1]) == pytest.approx(a.distance(b), rel=0.3)

    omega = rp.TensorTrainMap(a.shape, (900,) * 4)
    assert a.project(omega).distance(b.project(omega)) == pytest.approx(a.distance(b), rel=0.05)
    with pytest.raises(ValueError, match=r"5.25 TB.*train.project\(map\)"):
        rp.project(a, omega)


def test_the_cores_are_the_trains_own():
    a = cores()
    train, norm = rp.TensorTrain(a), np.linalg.norm(tt_to_tensor(a))
    rp.project(train, rp.TensorTrainMap(train.shape, 4))
    a[0] *= 2
    assert train.norm() == pytest.approx(norm)


@pytest.mark.parametrize(
    ("omega", "message"),
    [
        (rp.TensorTrainMap(60, 4), r"\(4, 5, 3\).*\(60,\).*shape=\(4, 5, 3\)"),
        (rp.KhatriRaoMap((3, 5, 4), 4), r"\(4, 5, 3\).*\(3, 5, 4\)"),
        (rp.TensorTrainMap(59, 4, modes=(4, 5, 3)), r"\(59,\)"),
        (rp.DenseMap((4, 5, 3), 4), "DenseMap cannot be applied core by core"),
        (4, r"TensorTrainMap\(\(4, 5, 3\), k\)"),
    ],
)
def test_maps_that_do_not_fit(omega, message):
    with pytest.raises(ValueError, match=message):
        rp.project(cores(), omega)


@pytest.mark.parametrize(
    ("bad", "error", "message"),
    [
        (3, TypeError, "list of cores"),
        ([], ValueError, "left rank, length, right rank"),
        (np.ones((3, 4, 5)), ValueError, "left rank, length, right rank"),
        (cores()[:2], ValueError, "do not join"),
        ([np.ones((1, 3, 2)), np.ones((3, 3, 1))], ValueError, "do not join"),
        ([np.full((1, 3, 1), np.nan)], ValueError, "core 0 has missing"),
        ([np.full((1, 3, 1), "a")], TypeError, "numbers"),
    ],
)
def test_bad_cores(bad, error, message):
    with pytest.raises(error, match=message):
        rp.TensorTrain(bad)


def test_trains_of_different_shapes_and_sample_dims_are_refused():
    with pytest.raises(ValueError, match=r"\(4, 5, 3\) and \(4, 5\)"):
        rp.TensorTrain(cores()).distance(cores((4, 5)))
    with pytest.raises(ValueError, match="leave sample_dims out"):
        rp.project(cores(), rp.TensorTrainMap((4, 5, 3), 4), sample_dims=0)
