"""How many programs a script compiles, which is most of the time that it takes."""

import contextlib

import jax
import numpy as np
import pytest
from helpers import assert_close, noisy_wave, wave

import jaxsplines as js


@contextlib.contextmanager
def programs():
    """Collects the names of the programs that are lowered, even if a cache on disk holds them."""
    names = []

    def listen(event, duration, fun_name="", **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.quick
def test_a_typical_script_compiles_one_fit_and_a_few_queries(rng):
    jax.clear_caches()
    with programs() as first:
        fit = js.smooth(*noisy_wave(rng, 300), 1.0)
        repr(fit), fit(0.2), fit.std(0.2), fit.mean.derivative()(0.5)
    assert 0 < len(first) <= 5

    with programs() as later:
        for size, count in ((25, 10), (90, 1000), (512, 333)):
            t, y = noisy_wave(rng, size)
            if size == 90:  # Neither order nor missing values make a new program.
                t, y = np.sort(t), np.where(np.arange(size) == 3, np.nan, wave(np.sort(t)) + y / 9)
            fit = js.smooth(t, y, 3.0)
            fit(rng.random(count)), fit.std(rng.random((count, 1))), repr(fit)
    assert later == []

    with programs() as longer:
        for size, count in ((513, 5), (900, 333), (2500, 1000)):
            fit = js.smooth(*noisy_wave(rng, size), 1.0)
            fit(rng.random(count)), fit.std(rng.random(count))
    assert len(longer) <= 3


def test_long_signals_and_many_queries_share_their_programs(rng):
    def use(size, count):
        t, y = noisy_wave(rng, size)
        queries = rng.random(count)
        assert_close(js.representer(js.D**2, t, y, lam=1e-2)(queries), wave(queries), 0.02)

    with programs() as first:
        use(70_000, 66_000)
    assert len(first) <= 2
    with programs() as later:
        use(75_001, 70_000), use(79_000, 78_000)
    assert later == []


@pytest.mark.quick
def test_a_loop_over_lengths_compiles_nothing(rng):
    def use(size):
        t, y = noisy_wave(rng, size)
        fit = js.smooth(t, y, 1, yerr=np.full(size, 0.1))
        return fit(t[: size // 5]), fit.std(t), fit.mean.fitted

    use(33)
    compiled = []

    def listen(event, duration, **_):
        compiled.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for size in range(34, 60, 5):
            use(size)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not compiled
