"""The kernel of Dⁿ without its mean is (-1)ⁿ⁺¹ B₂ₙ(x) / (2n)!, for a lag x in [0, 1).

B₂ₙ is a Bernoulli polynomial. See Wahba, Spline Models for Observational Data (1990), §2.1.
"""


def linear_kernel(s, t):
    """The kernel of D at each pair of a position in s and a position in t."""
    x = (s[:, None] - t[None]) % 1
    return (x**2 - x + 1 / 6) / 2


def cubic_kernel(s, t):
    """The kernel of D² at each pair of a position in s and a position in t."""
    x = (s[:, None] - t[None]) % 1
    return -(x**4 - 2 * x**3 + x**2 - 1 / 30) / 24
