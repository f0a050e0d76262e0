"""Learning over a batch of trials, beside the same steps written by hand in JAX."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from harness import check, faster, race, row, signal, truth, working_memory

import jaxsplines as js

TRIALS, POINTS, MODES = 256, 30, 256
NOISE = 0.01


def by_modes(parameters, t, y):
    """Matérn's fit by its first modes and a Cholesky solve."""
    (order, rate), k = parameters, np.arange(MODES)
    variances = np.where(k == 0, 1, 2) * (rate**2 + (2 * np.pi * k) ** 2) ** -order
    angles = 2 * np.pi * t[:, None] * k
    waves = jnp.concatenate([jnp.cos(angles), jnp.sin(angles)], axis=1)
    gram = (waves * jnp.tile(variances, 2)) @ waves.T
    factor = jax.scipy.linalg.cho_factor(gram + 1e-3 * NOISE * jnp.eye(len(t)))
    return gram @ jax.scipy.linalg.cho_solve(factor, y)


def by_library(parameters, t, y):
    return js.representer(js.Matern(*parameters), t, y, lam=1e-3 * NOISE).fitted


def operator():
    t, y = signal(TRIALS, POINTS)
    given = jax.device_put((np.array([1.7, 8.0]), t, y, truth(t)))

    def step_of(fit):
        def step(parameters, t, y, wanted):
            def loss(parameters):
                return jnp.mean((jax.vmap(fit, (None, 0, 0))(parameters, t, y) - wanted) ** 2)

            gradient = jax.grad(loss)(parameters)
            return parameters - 0.1 * gradient, gradient

        return jax.jit(step)

    ours, theirs = map(step_of, (by_library, by_modes))
    first, warm, results = race(lambda: ours(*given), lambda: theirs(*given))
    check(results[0][1], results[1][1], 1e-3)
    job = f"a gradient step on Matérn's order and rate, {TRIALS} trials of {POINTS} points"
    faster(f"{job}, against {MODES} modes by hand", first, warm, at_least=4)
    used, allowed = (working_memory(step.lower(*given).compile()) for step in (ours, theirs))
    detail = f"{used / TRIALS / 1e3:.0f} kB a trial against {allowed / TRIALS / 1e3:.0f}"
    row("its working memory", used / allowed, "× as much", at_most=1, detail=detail)


def distances(count=1000):
    t, y = signal(count, POINTS)
    wanted = js.FourierSeries([0, -0.5j, 0.2 * np.exp(1j)])
    grid = np.arange(4096) / 4096
    check(wanted(grid), truth(grid), 1e-12)
    for L in (js.D**2, js.D**1.5, js.Matern(1.7, 8.0)):

        def fit(L, t, y):
            return js.representer(L, t, y, lam=1e-3 * NOISE)

        def distance(L, t, y):
            return js.squared_distance(fit(L, t, y), wanted)

        trials = jax.jit(jax.vmap(distance, (None, 0, 0))).lower(L, t, y).compile()
        check(trials(L, t, y)[0], np.mean((fit(L, t[0], y[0])(grid) - truth(grid)) ** 2), 1e-6)
        what = f"`squared_distance` of a fit with {L} under `vmap`, working memory"
        row(what, working_memory(trials) / count / 1e3, " kB a trial", at_most=100)


def huber_by_hand(free, t, y, rounds=30):
    """Reweighted dense solves with the cubic's kernel, and one more that holds the gradient."""
    lam, gamma2, delta = jnp.exp(free)
    lag = jnp.abs(t[:, None] - t[None])
    gram = 1 / gamma2 - (lag**2 * (lag - 1) ** 2 - 1 / 30) / 24

    def fitted(gram, lam, delta, z):
        """Newton's step: a point past δ only pulls."""
        is_near = jnp.abs(y - z) <= delta
        matrix = is_near[:, None] * gram + lam * jnp.eye(len(t))
        return gram @ jnp.linalg.solve(matrix, jnp.where(is_near, y, delta * jnp.sign(y - z)))

    def reweighted(_, z):
        noise = fixed[1] * jnp.maximum(jnp.abs(y - z) / fixed[2], 1)
        factor = jax.scipy.linalg.cho_factor(fixed[0] + jnp.diag(noise))
        return fixed[0] @ jax.scipy.linalg.cho_solve(factor, y)

    fixed = jax.lax.stop_gradient((gram, lam, delta))
    return fitted(gram, lam, delta, jax.lax.fori_loop(0, rounds, reweighted, y))


def robust_step():
    t, y = signal(TRIALS, POINTS)
    y[:, ::10] += 3 * np.random.default_rng(1).normal(size=(TRIALS, 3))
    data, optimizer = jax.device_put((t, y, truth(t))), optax.adam(0.05)
    lam, gamma2, delta = 1e-4, 0.5, 0.3

    def stepper(fit, start):
        @eqx.filter_jit
        def step(model, state, t, y, wanted):
            def loss(model):
                return jnp.mean((jax.vmap(fit, (None, 0, 0))(model, t, y) - wanted) ** 2)

            gradient = eqx.filter_grad(loss)(model)
            updates, state = optimizer.update(gradient, state)
            return eqx.apply_updates(model, updates), state, jax.tree.leaves(gradient)

        state = optimizer.init(eqx.filter(start, eqx.is_inexact_array))
        return lambda: step(start, state, *data)[2]

    model = js.Reconstructor(js.D**2, lam=lam, gamma2=gamma2, cost=js.costs.Huber(delta))
    first, warm, (ours, (theirs,)) = race(
        stepper(lambda model, t, y: model(t, y).fitted, model),
        stepper(huber_by_hand, jnp.log(np.array([lam, gamma2, delta]))),
    )
    check([ours[0], ours[1], ours[-1]], theirs, 1e-2)
    job = f"an Optax step on λ, γ² and Huber's δ, {TRIALS} trials of {POINTS} points"
    faster(f"{job}, against dense solves by hand", first, warm, at_least=1)
