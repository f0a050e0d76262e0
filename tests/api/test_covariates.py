"""The model y = ν(f) + X β + ε, against universal kriging in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, quick, wave
from reference_solvers.bernoulli import cubic_kernel

import jaxsplines as js

M, LAM, SCALE = 24, 1e-4, 300.0
RNG = np.random.default_rng(1)
T, Q = RNG.random(M), np.linspace(0.03, 0.9, 5)
X = np.stack([np.arange(M) % 3 == 0, 5 + 3 * RNG.normal(size=M) + np.sin(2 * np.pi * T)], axis=1)
Y = wave(T) + X @ [0.7, -0.5] + 0.2 * RNG.normal(size=M)
WEIGHTS = RNG.uniform(0.5, 2, M) * (np.arange(M) != 4)
DENSE, STATE_SPACE = js.solvers.Dense(), js.solvers.StateSpace()


def reference(y=Y, t=T, weights=WEIGHTS, lam=LAM, scale=SCALE, X=X):
    """Universal kriging on the active rows, with flat priors on the constant and on β."""
    is_active = weights > 0
    columns = np.c_[np.ones(M), X]
    kernel = cubic_kernel(t[is_active], t[is_active]) + np.diag(lam / weights[is_active])
    system = np.block([[kernel, columns[is_active]], [columns[is_active].T, np.zeros((3, 3))]])
    inverse, n = np.linalg.inv(system), is_active.sum()
    unknowns = inverse[:, :n] @ y[is_active]
    at_data = np.c_[cubic_kernel(t, t[is_active]), columns]
    at_queries = np.c_[cubic_kernel(Q, t[is_active]), np.tile([1, 0, 0], (len(Q), 1))]
    left_out = np.zeros(M)
    left_out[is_active] = unknowns[:n] / np.diag(inverse)[:n]
    deviance = np.linalg.slogdet(system)[1] + y[is_active] @ unknowns[:n] / scale
    covariance = scale * (cubic_kernel(Q, Q) - at_queries @ inverse @ at_queries.T)
    return {
        "effects": unknowns[-2:],
        "fitted": at_data @ unknowns,
        "values": at_queries @ unknowns,
        "constant": unknowns[n : n + 1],
        "effects_std": np.sqrt(-scale * np.diag(inverse)[-2:]),
        "variance": np.diag(covariance),
        "covariance": covariance,
        "log_likelihood": -(deviance + (n - 3) * np.log(2 * np.pi * scale)) / 2,
        "dof": np.trace(at_data[is_active] @ inverse[:, :n]),
        "loo_residuals": left_out,
    }


def answer(fit, name):
    f = getattr(fit, "mean", fit)
    special = {
        "fitted": lambda: f.fitted,
        "values": lambda: f(Q),
        "constant": lambda: f.null_coefficients,
        "variance": lambda: fit.variance(Q),
        "covariance": lambda: fit.covariance(Q),
    }
    return special[name]() if name in special else getattr(fit, name)


def assert_matches(fit, wanted, names=None, tolerance=1e-8):
    for name in names or wanted:
        assert_close(answer(fit, name), wanted[name], tolerance)


OF_MEAN = ["effects", "fitted", "values"]


def posterior(solver=DENSE, t=T, y=Y, covariates=X, weights=WEIGHTS):
    with np.errstate(divide="ignore"):
        noise = LAM * SCALE / weights
    prior = js.GaussianBridge(js.D**2, 0.0, scale=SCALE)
    return js.mmse(prior, t, y, noise_variance=noise, solver=solver, covariates=covariates)


@pytest.mark.parametrize("solver", [quick(DENSE), STATE_SPACE], ids=str)
def test_the_posterior_is_that_of_universal_kriging(solver):
    assert_matches(posterior(solver), reference())


def test_a_grid_takes_its_covariates_to_the_solver_of_its_variances():
    fit = posterior(js.solvers.Diagonal(), js.Grid(M, 0.1), weights=np.ones(()))
    assert_matches(fit, reference(t=0.1 + np.arange(M) / M, weights=np.ones(M)))


def test_every_view_of_the_signal_leaves_out_the_effects():
    f, wanted = posterior().mean, reference()
    level = js.FourierSeries(wanted["constant"])
    assert_close(f.fourier([0]).real, wanted["constant"])
    assert_close(f.integral(0.0, 1.0), wanted["constant"][0])
    assert_close(js.squared_distance(f, level), np.var(np.asarray(f(np.arange(1000) / 1000))), 1e-8)


@pytest.mark.quick
def test_names_are_kept_and_printed():
    fit = posterior(covariates=pd.DataFrame(X, columns=["night", "airmass"]))
    effects, errors = (reference()[name] for name in ("effects", "effects_std"))
    assert fit.effect_names == fit.mean.effect_names == ("night", "airmass")
    assert f"effect of airmass   {effects[1]:.4g} ± {errors[1]:.2g}" in repr(fit)
    assert f"effect of airmass  {effects[1]:.4g}" in repr(fit.mean)


def test_a_fit_without_covariates_has_no_effects():
    fit = posterior(covariates=None)
    assert fit.effects.shape == fit.effects_std.shape == (0,) and fit.effect_names is None


@pytest.mark.parametrize("fill", [np.nan, 1e300])
def test_an_inactive_row_may_hold_anything(fill):
    fit = posterior(covariates=np.where(WEIGHTS[:, None] > 0, X, fill))
    assert_matches(fit, reference(), ["effects", "covariance", "log_likelihood"])
    assert np.array_equal(np.isnan(fit.mean.fitted), np.isnan(np.where(WEIGHTS > 0, 0, fill)))


BAD_COLUMNS = [
    (np.full(M, 0.3), "collinear", r"covariates\['b'\] is constant"),
    (2 - X[:, 0], "collinear", r"covariates\['b'\] is collinear with covariates\['a'\],"),
    (1.0 * (WEIGHTS == 0), "collinear", r"covariates\['b'\] is constant"),
    (np.where(np.arange(M) == 7, np.inf, X[:, 1]), "not_finite", r"covariates\[7, 1\]"),
]


@pytest.mark.parametrize(("column", "_", "message"), BAD_COLUMNS)
def test_a_known_column_that_determines_no_effect_is_named(column, _, message):
    with pytest.raises(ValueError, match=message):
        posterior(covariates={"a": X[:, 0], "b": column})


def test_the_null_space_and_complex_measurements_are_named():
    blurred = js.Filtered(T, js.Matern(1, 3.0))
    with pytest.raises(ValueError, match=r"1\] is collinear with covariates\[:, 0\],"):
        js.representer(js.D**3, blurred, Y, lam=LAM, covariates=np.c_[X[:, 0], 1 - X[:, 0]])
    with pytest.raises(ValueError, match="collinear with the operator's null space"):
        js.representer(js.Harmonic([0, 1]), T, Y, lam=LAM, covariates=np.sin(2 * np.pi * T))
    with pytest.raises(ValueError, match="FourierSamples"):
        js.representer(js.D, js.FourierSamples(np.arange(M)), Y, lam=LAM, covariates=X)


def test_channels_share_the_covariates_and_a_failed_member_spoils_no_gradient():
    y = np.stack([Y, Y[::-1]], axis=1)
    members = np.stack([X, *(np.c_[X[:, 0], column] for column, *_ in BAD_COLUMNS)])

    def loss(lam, covariates):
        def fit(covariates):
            model = js.Reconstructor(js.D**2, lam=lam, solver=DENSE)
            return model(T, y, WEIGHTS, covariates)

        fits = jax.vmap(fit)(covariates)
        totals = fits.effects.sum(axis=(1, 2)) + fits(Q).sum(axis=(1, 2))
        return jnp.sum(totals, where=fits.ok), (fits.status, totals)

    def wanted(lam=LAM, X=X):
        channels = [reference(channel, lam=lam, X=X) for channel in y.T]
        return sum(one["effects"].sum() + one["values"].sum() for one in channels)

    gradient = jax.jit(jax.value_and_grad(loss, (0, 1), has_aux=True))
    (value, (status, totals)), slopes = gradient(LAM, members)
    assert status.name == ["ok", *(name for _, name, _ in BAD_COLUMNS)]
    assert np.isnan(totals[1:]).all() and np.all(slopes[1][1:] == 0)
    assert_close(value, wanted(), 1e-8)
    assert_close(slopes[0], (wanted(1.001 * LAM) - wanted(0.999 * LAM)) / (0.002 * LAM), 1e-5)
    step = 1e-4 * np.cos(np.arange(2 * M)).reshape(M, 2)
    assert_close(np.sum(slopes[1][0] * step), (wanted(X=X + step) - wanted(X=X - step)) / 2, 1e-5)


@pytest.mark.parametrize(("solver", "tolerance"), [(DENSE, 1e-8), (js.solvers.Spectral(64), 1e-4)])
def test_a_constant_is_a_covariate_if_the_mean_has_a_prior(solver, tolerance):
    options = {"lam": LAM, "gamma2": 0.5, "weights": WEIGHTS, "solver": solver}
    f, wanted = (
        js.representer(js.D**2, T, Y, covariates=np.c_[np.ones(M), X], **options),
        reference(),
    )
    assert_close(f.effects[1:], wanted["effects"], tolerance)
    assert_close(f(Q) + f.effects[0], wanted["values"], tolerance)
    assert_close(f.fitted, wanted["fitted"], tolerance)


def test_a_filter_that_does_not_keep_constants():
    fit = posterior(t=js.Filtered(T, 2 * js.I), y=2 * Y, covariates=2 * X, weights=WEIGHTS / 4)
    assert_matches(fit, reference(), ["effects", "values", "effects_std", "variance"])


def test_a_row_that_alone_sets_an_effect_cannot_be_left_out():
    fit = posterior(covariates=np.c_[X[:, 0], np.arange(M) == 7])
    with pytest.raises(ValueError, match="singular"):
        _ = fit.loo_residuals


def test_interpolation_needs_repeats_to_share_their_covariates():
    def fit(covariates):
        t, y = np.r_[T[:-1], T[0]], np.r_[Y[:-1], Y[0]]
        options = {"lam": 0.0, "weights": WEIGHTS, "solver": DENSE}
        return js.representer(js.D**2, t, y, covariates=covariates, **options)

    wanted = reference(weights=WEIGHTS * (np.arange(M) < M - 1), lam=0.0)
    assert_close(fit(np.r_[X[:-1], X[:1]]).effects, wanted["effects"], 1e-6)
    with pytest.raises(ValueError, match="singular"):
        fit(X)


def test_draws_have_the_posterior_covariance():
    draws = posterior().sample(jax.random.key(0), Q, 20_000)
    assert_close(np.cov(draws.T), reference()["covariance"], 0.04)


def weighted_huber(y, z):
    return jnp.sum(WEIGHTS * js.costs.Huber(0.3).term(y, z))


@pytest.mark.parametrize(
    "options", [{"cost": js.costs.Huber(0.3), "weights": WEIGHTS}, {"cost": weighted_huber}]
)
def test_a_robust_fit_is_that_of_reweighted_least_squares(options):
    y, weights = Y + 5 * (np.arange(M) % 9 == 1), WEIGHTS
    for _ in range(300):
        wanted = reference(y, weights=weights)
        weights = WEIGHTS * np.minimum(1, 0.3 / np.abs(y - wanted["fitted"]))
    f = js.representer(js.D**2, T, y, lam=LAM, covariates=X, **options)
    assert_matches(f, wanted, OF_MEAN, 1e-7)


def test_smooth_maximises_the_restricted_likelihood():
    covariates = np.where(WEIGHTS[:, None] > 0, X, np.nan)
    fit = js.smooth(T, Y, 1.0, weights=WEIGHTS + (WEIGHTS == 0), covariates=covariates)
    lam, scale = float(fit.lam), float(fit.prior.scale)
    best = reference(lam=lam, scale=scale)
    assert_matches(fit, best, ["effects", "effects_std", "variance", "log_likelihood"])
    for a, b in [(1.2, 1), (0.8, 1), (1, 1.1), (1, 0.9), (1.2, 0.8), (0.8, 1.2)]:
        assert reference(lam=a * lam, scale=b * scale)["log_likelihood"] < best["log_likelihood"]


def test_smoothed_counts_are_the_gaussian_fit_to_their_working_data(rng):
    y = rng.poisson(np.exp(2 + wave(T) + X @ [0.7, -0.1]))
    fit = js.smooth(T, y, 1.0, cost=js.costs.Poisson(), covariates=X)
    z, lam = np.asarray(fit.mean.fitted), float(fit.lam)
    wanted = reference(z + y * np.exp(-z) - 1, weights=np.exp(z), lam=lam, scale=1 / lam)
    assert_matches(fit, wanted, [*OF_MEAN, "effects_std"], 1e-6)
    with pytest.raises(ValueError, match="with a flag set"):
        js.smooth(T, y * (1 - X[:, 0]), 1.0, cost=js.costs.Poisson(), covariates=X)


@pytest.mark.parametrize("is_traced", [False, True])
def test_float32_keeps_the_digits_of_a_julian_date(is_traced, float32):
    dates = np.where(WEIGHTS[:, None] > 0, X + np.array([[0, 2_450_000]]), 9.96921e36)

    def fit(operator, weights):
        options = {"lam": LAM, "weights": weights, "solver": DENSE if is_traced else None}
        return js.representer(operator, T, Y, covariates=dates, **options)

    f, wanted = (jax.jit(fit) if is_traced else fit)(js.D**2, WEIGHTS), reference()
    assert_close(f.effects, wanted["effects"], 1e-4)
    assert_close(np.asarray(f.fitted)[WEIGHTS > 0], wanted["fitted"][WEIGHTS > 0], 1e-4)


def test_a_large_effect_changes_nothing_else_in_float32(float32, rng):
    t, X = rng.random(4000), np.c_[np.arange(4000) % 3 == 0, rng.normal(size=4000)]
    y = wave(t) + 0.1 * rng.normal(size=4000)
    small, large = (js.smooth(t, y + b * X[:, 0], 1.0, covariates=X) for b in (0, 3000))
    assert (
        np.abs(
            (large.effects - np.array([3000, 0], np.float32) - small.effects) / small.effects_std
        ).max()
        < 0.2
    )
    assert_close(large.noise_variance, small.noise_variance, 0.01)
    assert_close(large.dof, small.dof, 0.05)
