"""Slow, independent solutions with which the tests compare the package.

- `bernoulli`: the kernels of D and D² in closed form, from which a test builds a dense solve.
- `high_precision`: the posterior for samples and any polynomial in D, in 150 digits.
- `brute_force`: the posterior for any operator and measurements, from the Fourier series.
- `random_problems`: random operators and measurements, for the package and for `brute_force`.
- `dense_series`: the model of `decompose` as one dense Gaussian process.
"""
