"""The same jobs done by other libraries. Those that may be missing are imported on use."""

import logging
import subprocess
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import tinygp
from harness import LAM, Timed
from scipy.interpolate import splev, splrep

LENGTH, NOISE = 0.5, 0.01


class Cubic(tinygp.kernels.Kernel):
    """The kernel of D² with γ² = 1, which is a Bernoulli polynomial."""

    def evaluate(self, a, b):
        x = jnp.abs(a - b)
        return 1 - (x**2 * (x - 1) ** 2 - 1 / 30) / 24


@jax.jit
def tinygp_dense(t, y, queries=None):
    return tinygp.GaussianProcess(Cubic(), t, diag=LAM).predict(y, queries)


def tinygp_likelihood(parameters, t, y):
    kernel = tinygp.kernels.quasisep.Matern32(scale=parameters[0], sigma=parameters[1])
    return tinygp.GaussianProcess(
        kernel, t, diag=parameters[2], assume_sorted=True
    ).log_probability(y)


def celerite(t, y, queries=None):
    import celerite2

    process = celerite2.GaussianProcess(celerite2.terms.Matern32Term(sigma=1.0, rho=LENGTH))
    process.compute(t, diag=NOISE)
    return process.predict(y, queries)


def scipy_spline(t, y):
    """FITPACK's periodic smoothing spline, told the true noise level."""
    return splrep(np.append(t, t[0] + 1), np.append(y, y[0]), per=1, s=0.0101 * len(t))


def scipy_values(t, spline):
    return splev(t, spline)


def mgcv(t, y):
    data = "data <- data.frame(t = t, y = y)"
    fit = 'bam(y ~ s(t, bs = "cc", k = 50), data = data, discrete = TRUE, knots = list(t = 0:1))'
    return _in_r(data, fit, t, y)


def mgcv_on_torus(x, y):
    """A tensor product of two cyclic splines."""
    data = "data <- data.frame(a = t[c(TRUE, FALSE)], b = t[c(FALSE, TRUE)], y = y)"
    fit = """bam(y ~ te(a, b, bs = "cc", k = 20), data = data, discrete = TRUE,
        knots = list(a = 0:1, b = 0:1))"""
    return _in_r(data, fit, x, y)


def mgcv_with_ar1(t, y, periods, is_discrete):
    """`bam` once for the residuals' correlation, and again with it. Times are evenly spaced."""
    phases = "".join(f"data$p{j} <- round((t / {p}) %% 1, 9)\n" for j, p in enumerate(periods))
    sizes = (20, 50, 50)
    terms = " + ".join(f's(p{j}, bs = "cc", k = {k})' for j, k in enumerate(sizes))
    setup = f"""
data <- data.frame(t = t, y = y)
{phases}
run <- function(rho) bam(y ~ s(t, k = 20) + {terms}, data = data, rho = rho,
    discrete = {str(is_discrete).upper()}, knots = list(p0 = 0:1, p1 = 0:1, p2 = 0:1))
"""
    return _in_r(setup, "run(acf(residuals(run(0)), plot = FALSE)$acf[2])", t, y)


def _in_r(setup, fit, t, y):
    """The time that R reports for a second call of `fit`, and its fitted values."""
    script = f"""
suppressMessages(library(mgcv))
t <- readBin("t", "double", {t.size})
y <- readBin("y", "double", {y.size})
{setup}
for (i in 1:2) seconds <- system.time(fit <- {fit})[["elapsed"]]
writeBin(c(seconds, as.double(fitted(fit))), "out")
"""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        t.tofile(folder / "t")
        y.tofile(folder / "y")
        (folder / "fit.R").write_text(script)
        subprocess.run(["Rscript", "fit.R"], cwd=folder, check=True)
        out = np.fromfile(folder / "out")
    return Timed(out[0], out[1:])


def prophet(days, y, queries):
    """Its fit and its values at the queries, with the yearly cycle on, and without its bands."""
    import pandas as pd
    from prophet import Prophet

    logging.getLogger("cmdstanpy").disabled = logging.getLogger("prophet").disabled = True
    dates, later = (pd.to_datetime(x, unit="D") for x in (days, queries))
    model = Prophet(yearly_seasonality=True, uncertainty_samples=0)
    model.fit(pd.DataFrame({"ds": dates, "y": y}))
    return model.predict(pd.DataFrame({"ds": later}))["yhat"].to_numpy()
