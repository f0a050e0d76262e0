"""Several devices and several processes. Run as a script, this file is one such process."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import jaxsplines as js
from jaxsplines._batching.programs import program
from jaxsplines._jax.jaxprs import without_constants

COLLECTIVES = re.compile(r"all-reduce|all-gather|all-to-all|collective-|reduce-scatter")
ROWS = PartitionSpec("members")
# An odd length: with as many outliers above as below, the level of a Huber fit is not unique.
T, Y = np.random.default_rng(0).uniform(size=(2, 12, 7))


def quadratic(t, y):
    return js.representer(js.D, t, y, lam=0.1).fitted


def robust(t, y):
    """Its number of Newton steps depends on the data."""
    f = js.representer(js.D, t, y, lam=0.1, cost=js.costs.Huber(0.05))
    return f.fitted, f.ok


def errors(model, t, y):
    return jax.vmap(lambda t, y: jnp.mean((model(t, y).fitted - jnp.sin(6 * t)) ** 2))(t, y)


def train(errors, t, y):
    result = js.learn(
        lambda model, key: errors(model, t, y).mean(),
        js.Reconstructor(js.D, lam=0.1),
        steps=3,
        key=jax.random.key(0),
        progress=False,
    )
    return np.append(result.losses, result.model.lam)


def with_a_bad_member():
    return T[:11], np.where(np.arange(11)[:, None] == 4, np.nan, Y[:11])


def on_four_devices():
    jax.config.update("jax_num_cpu_devices", 4)
    mesh = Mesh(np.array(jax.devices()), ("members",))
    fitted, ok = js.map_batches(robust, *with_a_bad_member(), batch_size=8)
    chunk = jax.device_put((T[:8], Y[:8]), NamedSharding(mesh, ROWS))
    traced = jax.make_jaxpr(robust)(T[0], Y[0])
    arguments = list(map(np.asarray, traced.consts)), list(chunk)
    compiled = program(without_constants(traced), mesh).lower(*arguments).compile()
    return {
        "fitted": fitted,
        "ok": ok,
        "shares": [len(shard.data) for shard in compiled(*arguments)[0].addressable_shards],
        "program": compiled.as_text(),
        "program_of_a_sum": jax.jit(jnp.sum).lower(chunk[0]).compile().as_text(),
        "on_three": js.map_batches(jnp.dot, T, Y, batch_size=7, devices=jax.devices()[1:]),
    }


def placed_on_two_devices():
    jax.config.update("jax_num_cpu_devices", 2)
    second, results = jax.devices()[1], {}
    f = js.representer(js.D, *jax.device_put((T[0], Y[0]), second), lam=0.1, period=2.0)
    answers = f.fitted, f(0.3), f.integral(0.1, 0.2), f.error_estimate
    results["devices"] = [answer.device.id for answer in answers]
    results["placed"] = js.map_batches(lambda y: y @ f.fitted, jax.device_put(Y, second))
    results["fitted"] = f.fitted
    with jax.set_mesh(jax.make_mesh((2,), ("members",), (AxisType.Explicit,))):
        t, y = jax.device_put((T, Y), ROWS)
        results["under_a_mesh"] = js.map_batches(jnp.dot, t, y)
        automatic = jax.sharding.auto_axes(jax.vmap(quadratic), out_sharding=ROWS)
        results["auto_axes"] = jax.jit(automatic)(t, y)
        results["shard_map"] = jax.jit(jax.shard_map(jax.vmap(quadratic), out_specs=ROWS))(t, y)
        results["traced_batches"] = jax.jit(lambda *x: js.map_batches(quadratic, *x))(t, y)
        each = jax.vmap(lambda t, y: js.representer(js.D, t, y, lam=0.1))
        fits = jax.jit(jax.shard_map(each, out_specs=ROWS))(t, y)
        results["members"] = [fits[3](T[3]), fits(T[3])[3]]
    return results


def in_two_processes(port, process):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(process), coordinator_bind_address=address)
    mesh = Mesh(np.array(jax.devices()), ("members",))
    read = set()

    class Watched:
        shape, dtype = Y.shape, Y.dtype

        def __getitem__(self, rows):
            read.update(range(len(Y))[rows])
            return Y[rows]

    fitted = js.map_batches(quadratic, T, Watched(), batch_size=4)
    t, y = (
        jax.make_array_from_process_local_data(
            NamedSharding(mesh, ROWS), np.split(array, 2)[jax.process_index()]
        )
        for array in (T, Y)
    )
    sharded = jax.shard_map(
        errors, mesh=mesh, in_specs=(PartitionSpec(), ROWS, ROWS), out_specs=ROWS
    )
    return {"fitted": fitted, "read": sorted(read), "trained": train(sharded, t, y)}


def run(tmp_path, *jobs):
    paths = [tmp_path / f"{index}.npz" for index in range(len(jobs))]
    # A proxy must not be asked to reach the loopback address.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    # JAX's processes can hang when they load their collectives from a compilation cache.
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    environment |= {
        "JAX_PLATFORMS": "cpu",
        "JAX_ENABLE_X64": "1",
        "PYTHONPATH": os.pathsep.join(str(Path(f).parents[1]) for f in (js.__file__, __file__)),
    }
    processes = [
        subprocess.Popen([sys.executable, __file__, path, *map(str, job)], env=environment)
        for path, job in zip(paths, jobs, strict=True)
    ]
    try:
        assert [process.wait(600) for process in processes] == [0] * len(jobs)
    finally:
        for process in processes:
            process.kill()
            process.wait()
    return [read_results(path) for path in paths]


def read_results(path):
    with np.load(path) as results:
        return dict(results)


def test_four_devices_give_vmaps_result_without_communicating(tmp_path):
    [results] = run(tmp_path, ["on_four_devices"])
    fitted, ok = jax.jit(jax.vmap(robust))(*with_a_bad_member())
    assert_array_equal(ok, np.arange(11) != 4)
    assert_array_equal(results["ok"], ok)
    assert_allclose(results["fitted"], fitted, rtol=1e-10)
    assert_allclose(results["on_three"], np.sum(T * Y, axis=1))
    assert results["shares"].tolist() == [2, 2, 2, 2]
    assert "while" in str(results["program"])
    assert not COLLECTIVES.search(str(results["program"]))
    assert COLLECTIVES.search(str(results["program_of_a_sum"]))


def test_placed_arrays_and_explicit_axes(tmp_path):
    [results] = run(tmp_path, ["placed_on_two_devices"])
    assert results["devices"].tolist() == [1] * 4
    assert_allclose(results["placed"], Y @ results["fitted"])
    assert_allclose(results["under_a_mesh"], np.sum(T * Y, axis=1))
    assert_allclose(results["members"], 2 * [quadratic(T[3], Y[3])], rtol=1e-10)
    for way in ("auto_axes", "shard_map", "traced_batches"):
        assert_allclose(results[way], list(map(quadratic, T, Y)), rtol=1e-10)


@pytest.mark.skipif(sys.platform == "win32", reason="JAX has no CPU collectives on Windows")
def test_two_processes_share_a_batch_and_learn_together(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    first, second = run(tmp_path, ["in_two_processes", port, 0], ["in_two_processes", port, 1])
    assert first["read"].tolist() == [0, 1, 4, 5, 8, 9]
    assert second["read"].tolist() == [2, 3, 6, 7, 10, 11]
    fitted, trained = jax.jit(jax.vmap(quadratic))(T, Y), train(errors, T, Y)
    assert abs(trained[-1] / 0.1 - 1) > 0.1
    for results in (first, second):
        assert_allclose(results["fitted"], fitted, rtol=1e-10)
        assert_allclose(results["trained"], trained, rtol=1e-9)


if __name__ == "__main__":
    _, path, job, *arguments = sys.argv
    np.savez(path, **globals()[job](*arguments))
