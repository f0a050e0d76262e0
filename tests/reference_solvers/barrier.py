"""A convex cost with inequality constraints, on a Fourier series, by a plain log-barrier method."""

import numpy as np

K = np.arange(1, 81)
FINE = np.arange(1200) / 1200
# ‖D²f‖², for the coefficients of 1, √2 cos and √2 sin.
PENALTY = np.r_[0, np.tile((2 * np.pi * K) ** 4, 2)]


def basis(t, response=np.ones_like):
    waves = 2**0.5 * np.exp(2j * np.pi * np.outer(t, K)) * np.asarray(response(1.0 * K))
    return np.c_[np.full(len(t), np.real(response(np.zeros(1)))[0]), waves.real, waves.imag]


def within(low, high, n_effects=0):
    """Bounds on a fine grid, as (B, b) for the constraints B c > b."""
    rows = np.pad(basis(FINE), ((0, 0), (0, n_effects)))
    sides = [
        (s * rows, np.full(len(FINE), s * b)) for s, b in ((1, low), (-1, high)) if b is not None
    ]
    return sides


def minimise(derivatives, A, lam, constraints=(), level=1.0):
    """The coefficients, and then the effects of any further columns of A.

    `derivatives(z)` gives the cost's slope and curvature. The constant `level` must be feasible.
    """
    c = np.pad([level], (0, A.shape[1] - 1))
    penalty = 2 * lam * np.pad(PENALTY, (0, len(c) - len(PENALTY)))
    B = np.concatenate([np.zeros((0, len(c))), *(rows for rows, _ in constraints)])
    b = np.concatenate([np.zeros(0), *(limits for _, limits in constraints)])

    def gradient(c, barrier):
        return A.T @ derivatives(A @ c)[0] + penalty * c - barrier * B.T @ (1 / (B @ c - b))

    for barrier in 10.0 ** -np.arange(1, 11) if len(b) else [0]:
        for _ in range(100):
            slack, slope = B @ c - b, gradient(c, barrier)
            hessian = (A.T * derivatives(A @ c)[1]) @ A + barrier * (B.T / slack**2) @ B
            step = -np.linalg.solve(hessian + np.diag(penalty), slope)
            if -slope @ step < 1e-12 + barrier:
                break
            step /= max(1, np.max(-(B @ step) / slack, initial=0) / 0.9)
            while not gradient(c + step, barrier) @ step < -0.5 * slope @ step:
                step /= 2
            c = c + step
        else:
            raise AssertionError("the reference solver did not converge")
    return c
