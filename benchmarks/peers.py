"""The same jobs done by other libraries."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import celerite2
import jax
import jax.numpy as jnp
import numpy as np
import tinygp
from harness import LAM
from scipy.interpolate import splev, splrep


class Cubic(tinygp.kernels.Kernel):
    """The kernel of D² with γ² = 1, which is a Bernoulli polynomial."""

    def evaluate(self, a, b):
        x = jnp.abs(a - b)
        return 1 - (x**2 * (x - 1) ** 2 - 1 / 30) / 24


@jax.jit
def tinygp_dense(t, y):
    return tinygp.GaussianProcess(Cubic(), t, diag=LAM).predict(y)


def tinygp_likelihood(parameters, t, y):
    kernel = tinygp.kernels.quasisep.Matern32(scale=parameters[0], sigma=parameters[1])
    return tinygp.GaussianProcess(
        kernel, t, diag=parameters[2], assume_sorted=True
    ).log_probability(y)


def celerite(t, y):
    process = celerite2.GaussianProcess(celerite2.terms.Matern32Term(sigma=1.0, rho=0.5))
    process.compute(t, diag=0.01)
    return process.predict(y)


def scipy_spline(t, y):
    """FITPACK's periodic smoothing spline, told the true noise level."""
    return splrep(np.append(t, t[0] + 1), np.append(y, y[0]), per=1, s=0.0101 * len(t))


def scipy_values(t, spline):
    return splev(t, spline)


def has_mgcv():
    command = ["Rscript", "-e", "library(mgcv)"]
    return (
        bool(shutil.which("Rscript"))
        and subprocess.run(command, capture_output=True).returncode == 0
    )


def mgcv(t, y):
    """The best of three times that R reports for `bam` alone, and its fitted values."""
    script = f"""
suppressMessages(library(mgcv))
data <- data.frame(t = readBin("t", "double", {len(t)}), y = readBin("y", "double", {len(t)}))
times <- sapply(1:3, function(i) system.time(
    fit <<- bam(y ~ s(t, bs = "cc", k = 50), data = data, discrete = TRUE, knots = list(t = 0:1))
)[["elapsed"]])
writeBin(c(min(times), as.double(fitted(fit))), "out")
"""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        t.tofile(folder / "t")
        y.tofile(folder / "y")
        (folder / "fit.R").write_text(script)
        subprocess.run(["Rscript", "fit.R"], cwd=folder, check=True)
        out = np.fromfile(folder / "out")
    return out[0], out[1:]
