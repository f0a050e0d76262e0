"""An independent solution in high precision, for operators that are polynomials in D.

The kernel is summed by residues, and the estimator is the textbook formula of Gaussian-process
regression. With 150 digits, its cancellations do no harm.
"""

import functools

import mpmath as mp
import numpy as np

mp.mp.dps = 150
# Separates null and repeated roots, so that all poles are simple.
ROOT_SHIFT = mp.mpf(10) ** -16
# Stands in for gamma2 = 0.
FLAT_GAMMA2 = mp.mpf(10) ** -30


def polynomial_kernel(roots, null_frequencies=(), gamma2=0.0, leading=1):
    """h(t, n): the n-th derivative of the kernel of leading * prod(D - root)."""
    roots = [mp.mpc(root) + ROOT_SHIFT * (i + 1) for i, root in enumerate(roots)]
    leading = mp.mpf(leading)
    poles = roots + [-mp.conj(root) for root in roots]
    residues = [
        (-1) ** len(roots) / leading**2 / mp.fprod(p - q for q in poles if q is not p)
        for p in poles
    ]

    def spectrum(k):
        return 1 / abs(leading * mp.fprod(2j * mp.pi * k - root for root in roots)) ** 2

    changes = {k: 1 / (mp.mpf(gamma2) or FLAT_GAMMA2) - spectrum(k) for k in null_frequencies}

    @functools.cache
    def kernel(t, n=0):
        t = t - mp.floor(t)
        total = sum(
            r * p**n * mp.exp(p * t) / (1 - mp.exp(p)) for r, p in zip(residues, poles, strict=True)
        )
        total += sum(c * (2j * mp.pi * k) ** n * mp.expjpi(2 * k * t) for k, c in changes.items())
        return mp.re(total)

    return kernel


def regress(kernel, t, y, noise, queries, n_flat=0):
    """The posterior's mean, slope and covariance at the queries, and the log-likelihood."""
    t, queries = [mp.mpf(x) for x in t], [mp.mpf(x) for x in queries]

    def gram(left, right, n=0):
        return mp.matrix([[kernel(a - b, n) for b in right] for a in left])

    system = gram(t, t) + mp.diag([mp.mpf(x) for x in np.broadcast_to(noise, len(t))])
    inverse, y, cross = system**-1, mp.matrix(list(y)), gram(queries, t)
    deviance = mp.log(mp.det(system)) + (y.T * inverse * y)[0] + len(t) * mp.log(2 * mp.pi)
    results = {
        "mean": cross * inverse * y,
        "slope": gram(queries, t, 1) * inverse * y,
        "covariance": gram(queries, queries) - cross * inverse * cross.T,
        "loo": mp.matrix([a / inverse[m, m] for m, a in enumerate(inverse * y)]),
    }
    results = {name: np.array(x.tolist(), float).squeeze() for name, x in results.items()}
    return results | {
        "log_likelihood": float(-(deviance + n_flat * mp.log(FLAT_GAMMA2 / (2 * mp.pi))) / 2)
    }
