"""`map_batches` on one device."""

import gc
import tracemalloc
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsplines as js

QUERY = np.linspace(0, 1, 5)


def reconstruct(t, y, weights, lam=1e-2):
    f = js.representer(js.D, t, y, lam=lam, weights=weights)
    return {"values": f(QUERY), "status": f.status}


@pytest.fixture
def ragged(rng):
    weights = (np.arange(8)[None] < rng.integers(3, 9, (7, 1))).astype(float)
    t, y = np.where(weights > 0, rng.uniform(size=(2, 7, 8)), np.nan)
    return t, y, weights


@pytest.mark.quick
def test_ragged_members_equal_their_own_fits(ragged):
    results = js.map_batches(reconstruct, *ragged, batch_size=3)
    assert results["status"].name == ["ok"] * 7
    for t, y, weights, values in zip(*ragged, results["values"], strict=True):
        alone = js.representer(js.D, t[weights > 0], y[weights > 0], lam=1e-2)
        assert_allclose(values, alone(QUERY), rtol=1e-10)


@pytest.mark.quick
def test_bad_members_leave_the_others_untouched(ragged):
    t, y, weights = ragged
    clean = js.map_batches(reconstruct, t, y, weights, batch_size=3)
    y[1, 0], weights[6] = np.nan, 0
    results = js.map_batches(reconstruct, t, y, weights, batch_size=3)
    assert results["status"].name == ["ok", "not_finite", *["ok"] * 4, "undetermined"]
    assert np.isnan(results["values"][[1, 6]]).all()
    assert_array_equal(results["values"][[0, 2, 3, 4, 5]], clean["values"][[0, 2, 3, 4, 5]])


def test_masked_bad_members_leave_a_shared_gradient_untouched(ragged):
    @jax.jit
    @jax.grad
    def gradient(model, t, y, weights, is_active):
        fits = jax.vmap(model)(t, y, weights)
        return jnp.sum(jnp.where((fits.ok & is_active)[:, None], fits.fitted, 0)[:, :3] ** 2)

    model, (t, y, weights) = js.Reconstructor(js.D, lam=1e-2, gamma2=1.0), ragged
    expected = gradient(model, t, y, weights, np.arange(7) >= 3)
    y[0, 0], t[1, 1], weights[2, 0] = np.nan, np.inf, -1
    results = gradient(model, t, y, weights, np.full(7, True))
    for ours, theirs in zip(jax.tree.leaves(results), jax.tree.leaves(expected), strict=True):
        assert theirs != 0
        assert_allclose(ours, theirs, rtol=1e-12)


def test_a_batch_of_fits_can_be_returned_and_mapped_over(ragged):
    fits = js.map_batches(js.Reconstructor(js.D, lam=1e-2), *ragged, batch_size=4)
    values = js.map_batches(lambda f: f(QUERY), fits)
    assert_allclose(values, js.map_batches(reconstruct, *ragged, batch_size=3)["values"], 1e-10)


@pytest.mark.quick
@pytest.mark.parametrize("batch_size", [None, 1, 4, 11, 50])
def test_equals_vmap_and_traces_once(rng, batch_size):
    traces = []

    def fn(pair, n):
        traces.append(n)
        return {"sum": pair[0] + pair[1].sum(), "is_even": n % 2 == 0, "fixed": 2.0}

    arrays = (rng.normal(size=(11, 3)), jnp.ones((11, 2, 2))), np.arange(11)
    results = js.map_batches(fn, *arrays, batch_size=batch_size)
    js.map_batches(fn, *arrays, batch_size=batch_size)
    assert len(traces) == 1
    assert eqx.tree_equal(results, jax.tree.map(np.asarray, jax.vmap(fn)(*arrays)))


@pytest.mark.quick
def test_random_keys_go_in_and_out():
    def fn(key):
        return jax.random.normal(key), jax.random.split(key)

    keys = jax.random.split(jax.random.key(0), 5)
    results, expected = js.map_batches(fn, keys, batch_size=2), jax.vmap(fn)(keys)
    assert_allclose(results[0], expected[0], rtol=1e-14)
    assert (results[1] == expected[1]).all()


def test_a_memory_map_is_read_a_chunk_at_a_time(tmp_path, float32):
    np.save(tmp_path / "y.npy", np.arange(2_000_000.0).reshape(-1, 100).astype(">f8"))
    y = np.load(tmp_path / "y.npy", mmap_mode="r")
    js.map_batches(jnp.max, y[:300], batch_size=300)
    tracemalloc.start()
    results = js.map_batches(jnp.max, y, batch_size=300)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(results, y[:, -1])
    assert results.dtype == np.float32
    assert peak < y.nbytes / 8


@pytest.mark.quick
def test_the_default_size_shrinks_for_large_intermediates():
    sizes = []

    @jax.custom_batching.custom_vmap
    def count(x):
        return x

    @count.def_vmap
    def _(size, is_batched, x):
        sizes.append(size)
        return x, is_batched[0]

    rows, cpu = np.ones((40, 1024)), jax.devices("cpu")[:1]  # A GPU takes larger chunks.
    js.map_batches(lambda x: count(x).sum(), rows, devices=cpu)
    assert sizes[-1] == 40
    js.map_batches(jax.jit(lambda x: jnp.outer(count(x), x).sum()), rows, devices=cpu)
    assert sizes[-1] == 4


@pytest.mark.quick
def test_masked_entries_are_nan():
    y = np.ma.masked_equal([[1, 2], [3, 4]], 2)
    assert_array_equal(js.map_batches(jnp.sum, y), [np.nan, 7])


class Masked(np.ndarray):
    """A masked array like Astropy's, which is not a `np.ma.MaskedArray`."""

    unmasked = property(np.asarray)
    mask = property(lambda self: np.asarray(self) == 2)


class Quantity(np.ndarray):
    unit = "mJy"


@pytest.mark.quick
@pytest.mark.parametrize(
    "y",
    [
        pd.Series([1, None, 3], index=[2, 1, 0], dtype="Float64"),
        pd.Series([1, None, 3], dtype="Int64"),
        pd.DataFrame({"a": [1, None, 3], "b": [0, 0, 0]}, dtype="Int64"),
        np.array([1, None, 3]),
        np.array([1, 2, 3]).view(Masked),
    ],
    ids=["Float64", "Int64", "frame", "objects", "Masked"],
)
def test_missing_entries_of_other_libraries_are_nan(y):
    assert_array_equal(js.map_batches(jnp.sum, y), [1, np.nan, 3])


@pytest.mark.quick
def test_times_that_the_precision_cannot_hold(float32):
    t = np.arange(12).reshape(4, 3)
    t[3, 1] = 1_700_000_000_000
    message = r"arrays\[0\]\[3, 1\] is 1700000000000, which JAX's int32 cannot hold"
    with pytest.raises(ValueError, match=message):
        js.map_batches(jnp.max, t, batch_size=2)
    with pytest.raises(ValueError, match=message):
        jax.jit(lambda: js.map_batches(jnp.max, t))()
    with pytest.warns(js.DataWarning, match="subtract whole periods"):
        js.map_batches(jnp.max, 1.7e9 + np.arange(12.0).reshape(4, 3))


def test_no_reference_to_the_function_is_kept():
    table = np.arange(3.0)
    reference = weakref.ref(table)
    js.map_batches(lambda x, table=table: x * table, np.ones(4))
    del table
    gc.collect()
    assert reference() is None


@pytest.mark.quick
def test_no_members():
    assert js.map_batches(lambda x: x[:2], np.ones((0, 3))).shape == (0, 2)


@pytest.mark.quick
def test_inside_jit_and_grad():
    x = np.arange(5.0)

    def total(a, x):
        return js.map_batches(lambda x: a * x, x, batch_size=2).sum()

    assert jax.jit(total)(2.0, x) == 20
    assert jax.jit(lambda: total(2.0, x))() == 20
    assert jax.grad(total)(2.0, x) == 10
    assert jax.grad(lambda a: js.map_batches(lambda x: a * x, x).sum())(2.0) == 10


@pytest.mark.quick
def test_progress(capsys):
    js.map_batches(jnp.sum, np.ones((5, 2)), batch_size=2)
    assert not capsys.readouterr().err
    js.map_batches(jnp.sum, np.ones((5, 2)), batch_size=2, progress=True)
    assert "5/5" in capsys.readouterr().err


@pytest.mark.quick
@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ((), {}, "at least one array"),
        ((np.ones(3), np.ones(4)), {}, r"arrays\[1\] has 4 members, but arrays\[0\] has 3"),
        ((np.ones(3), 2.0), {}, r"arrays\[1\] is a scalar"),
        ((np.ones(3).view(Quantity),), {}, "carries a unit"),
        ((np.zeros(3, "datetime64[s]"),), {}, "holds dates"),
        ((np.ones(3),), {"batch_size": 0}, "batch_size must be"),
        ((np.ones(3),), {"devices": []}, "devices must list"),
        ((np.ones(3),), {"devices": 2}, "devices must list"),
    ],
)
def test_bad_input(arrays, options, message):
    with pytest.raises(ValueError, match=message):
        js.map_batches(jnp.add, *arrays, **options)
