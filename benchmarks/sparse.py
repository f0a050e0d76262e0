"""Sparse splines, beside Clarabel's interior-point method on the same problems.

Clarabel is timed for its solve alone, without building its matrices or setting up its solver.
"""

import jax
import numpy as np
from harness import check, faster, is_installed, needs, race
from scipy import sparse

import jaxsplines as js

if is_installed("clarabel"):
    import clarabel


def steps(t):
    return 1.0 * (t > 0.2) + 1.5 * (t > 0.45) - 2.5 * (t > 0.8)


def tent(t):
    return np.interp(t, [0.1, 0.3, 0.7], [0, 2, 0.5], period=1)


def noisy(truth, *shape):
    rng = np.random.default_rng(0)
    t = rng.random(shape)
    return t, truth(t) + 0.2 * rng.normal(size=shape)


def quiet_settings():
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    return settings


def solver_for(measure, jumps, y, lam):
    """Clarabel's solver for |y - measure x|² + λ |jumps x|₁, with the variables x and |jumps x|."""
    (count, size), identity = jumps.shape, sparse.identity(jumps.shape[0])
    return clarabel.DefaultSolver(
        sparse.block_diag([sparse.triu(2 * measure.T @ measure), 0 * identity], "csc"),
        np.append(-2 * measure.T @ y, np.full(count, lam)),
        sparse.bmat([[jumps, -identity], [-jumps, -identity]], "csc"),
        np.zeros(2 * count),
        [clarabel.NonnegativeConeT(2 * count)],
        quiet_settings(),
    ), lambda solution: measure @ solution.x[:size]


def cyclic_difference(size):
    return sparse.eye(size, k=1) + sparse.eye(size, k=1 - size) - sparse.identity(size)


def at_samples(order, t, y, lam):
    """The variables are f's values at the sorted samples."""
    rank, jumps = np.argsort(np.argsort(t)), cyclic_difference(len(t))
    if order == 2:
        gaps = np.diff(np.sort(t), append=t.min() + 1)
        jumps = -jumps.T @ sparse.diags(1 / gaps) @ jumps
    return solver_for(sparse.identity(len(t), format="csr")[rank], jumps, y, lam)


def atoms_on_grid(t, y, lam, size=1024):
    """D³, with the jumps on a grid for variables, as one would write it for any operator."""
    lag, count, identity = (t[:, None] - np.arange(size) / size) % 1, len(t), sparse.identity(size)
    atoms = -lag * (lag - 0.5) * (lag - 1) / 6
    # The variables are the jumps, their absolute values, the residuals and the constant.
    rows = [
        [atoms, None, sparse.identity(count), np.ones((count, 1))],
        [np.ones((1, size)), None, None, None],
        [identity, -identity, None, None],
        [-identity, -identity, None, None],
    ]
    solver = clarabel.DefaultSolver(
        sparse.diags(np.repeat([0.0, 2.0, 0.0], [2 * size, count, 1]), format="csc"),
        np.repeat([0.0, lam, 0.0], [size, size, count + 1]),
        sparse.bmat(rows, "csc"),
        np.append(y, np.zeros(2 * size + 1)),
        [clarabel.ZeroConeT(count + 1), clarabel.NonnegativeConeT(2 * size)],
        quiet_settings(),
    )
    return solver, lambda solution: y - solution.x[2 * size : -1]


def b_splines_on_grid(t, y, lam, size=1024):
    """D³, with the coefficients of quadratic B-splines on a grid for variables, which is sparse."""
    cell, x = np.divmod(t * size, 1)
    values = np.stack([(1 - x) ** 2 / 2, 0.5 + x * (1 - x), x**2 / 2], axis=1)
    columns = (cell.astype(int)[:, None] + np.arange(3)) % size
    rows = np.arange(len(t)).repeat(3)
    measure = sparse.csr_matrix((values.ravel(), (rows, columns.ravel())), (len(t), size))
    difference = cyclic_difference(size)
    return solver_for(measure, size**2 * difference @ difference @ difference, y, lam)


def compare(what, ours, problems, tolerance, target):
    solvers = list(problems)
    first, warm, (found, theirs) = race(ours, lambda: [solver.solve() for solver, _ in solvers])
    wanted = np.array([fitted(x) for (_, fitted), x in zip(solvers, theirs, strict=True)])
    check(found, wanted.reshape(found.shape), tolerance)
    faster(f"{what}, against Clarabel's solve", first, warm, at_least=target)


@needs("clarabel")
def total_variation():
    for order, truth, lam, target in ((1, steps, 20.0, 25), (2, tent, 0.5, 8)):
        t, y = noisy(truth, 10**4)
        compare(
            f"a sparse spline of D**{order}, M = 1e4 unsorted",
            lambda L=js.D**order, t=t, y=y, lam=lam: js.sparse.representer(L, t, y, lam=lam).fitted,
            [at_samples(order, t, y, lam)],
            1e-2,
            target,
        )

    t, y = noisy(steps, 1000, 200)
    batch = jax.jit(jax.vmap(lambda t, y: js.sparse.representer(js.D, t, y, lam=1.5).fitted))
    problems = (at_samples(1, *signal, 1.5) for signal in zip(t, y, strict=True))
    compare("1,000 sparse splines of D, M = 200", lambda: batch(t, y), problems, 1e-3, 5)

    t, y = noisy(tent, 100)
    for grid, name, target in ((atoms_on_grid, "atoms", 25), (b_splines_on_grid, "B-splines", 1)):
        compare(
            f"a sparse spline of D³, M = 100, with 1,024 {name} for the peer",
            lambda: js.sparse.representer(js.D**3, t, y, lam=1e-3).fitted,
            [grid(t, y, 1e-3)],
            1e-2,
            target,
        )
