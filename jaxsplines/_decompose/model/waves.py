"""The cycles as truncated Fourier series, and the error of truncating them.

Cycle j has the modes k = 1..K, of prior variance v = scale / |L̂[k]|². A *wave* is a pair of
columns, a cosine and a sine. Modes that agree at every datum share one: a week's harmonics include
a day's, and even sampling aliases high modes to low ones. A wave's variance V is the sum of its
modes', and its columns are multiplied by √V, so that their coefficients η have the prior N(0, 1).
Given η, a mode has the mean (v / √V) η.

A null mode has a wave to itself, with a flat prior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._jax.arrays import Leaf, as_complex, as_real, cos_and_sin, matmul, safe_divide, safe_sqrt
from ..._jax.loops import sum_over
from ..._jax.module import Record
from ..._jax.series import frequencies
from ..._kernels.symbol import probes
from ..._operators.algebra import Operator
from ..._operators.base import is_null, null_harmonics, spectrum

# The phases, in cycles, to subtract so that `_cosine` gives a cosine and a sine.
_COSINE_AND_SINE = (0, 0.25)
# The first n² omitted modes are computed exactly, by one matrix product with n this large.
_SCANNED_ROOT = 32
# The error is estimated for 1, 2, 4, ..., 32 times the modes, so that a retry can take enough.
_N_DOUBLINGS = 6
# A sum of many sinusoids with random phases peaks at about this multiple of its root mean square.
_CREST_FACTOR = 3


def _cosine(cycles: Array) -> Array:
    return cos_and_sin(cycles)[0]


class Modes(NamedTuple):
    """For each mode of a cycle, its wave, and -1 if its sine is minus the wave's, or else 1."""

    wave: Int[Leaf, "*k"]
    sign: Float[Leaf, "*k"]


class WavePriors(NamedTuple):
    """The prior of the modes and the waves, for given scales of the cycles.

    Attributes:
        variances: v for the modes of each cycle, with 1 for a null mode.
        amplitudes: √V for each wave.
        shares: Each cycle's share of each wave's V.
        is_flat: Whether a wave is a null mode.
    """

    variances: tuple[Array, ...]
    amplitudes: Float[Array, " f"]
    shares: Float[Array, "cycle f"]
    is_flat: Bool[Array, " f"]


class Waves(Record):
    """The waves of all cycles. Their columns are all the cosines, and then all the sines.

    Attributes:
        harmonics: Entry (j, i) is k if wave i is computed as harmonic k of cycle j, and else 0.
    """

    operators: tuple[Operator, ...]
    modes: tuple[Modes, ...]
    harmonics: Float[Leaf, "... f"]

    @property
    def n_flat(self) -> int:
        return sum(2 * (k > 0) for operator in self.operators for k in null_harmonics(operator))

    def priors(self, scales: Float[Array, " cycle"]) -> WavePriors:
        n_waves = self.harmonics.shape[1]
        variances, by_cycle, is_flat = [], [], jnp.zeros(n_waves, bool)
        for operator, modes, scale in zip(self.operators, self.modes, scales, strict=True):
            k = 1 + frequencies(len(modes.wave))
            variances.append(jnp.where(is_null(operator, k), 1, scale * spectrum(operator, k)))
            by_cycle.append(jnp.zeros(n_waves, k.dtype).at[modes.wave].add(variances[-1]))
            for harmonic in filter(None, null_harmonics(operator)):
                is_flat |= jnp.arange(n_waves, dtype=np.int32) == modes.wave[harmonic - 1]
        wave_variances = sum(by_cycle, as_real(0))
        amplitudes = safe_sqrt(wave_variances)
        shares = safe_divide(jnp.stack(by_cycle), wave_variances[None])
        return WavePriors(tuple(variances), amplitudes, shares, is_flat)

    def columns(
        self, priors: WavePriors, phases: Float[Array, "m cycle"], padding: tuple[int, int]
    ) -> Float[Array, "m b"]:
        """The waves at these phases, with `padding` columns of zeros before and after."""
        harmonics = jnp.pad(jnp.tile(self.harmonics, (1, 2)), ((0, 0), padding))
        cycles = sum(phases[:, j, None] * row[None] for j, row in enumerate(harmonics))
        lags = as_real(np.pad(np.repeat(_COSINE_AND_SINE, len(priors.amplitudes)), padding))
        amplitudes = jnp.pad(jnp.tile(2**0.5 * priors.amplitudes, 2), padding)
        return _cosine(cycles - lags[None]) * amplitudes[None]

    def fourier(
        self, priors: WavePriors, cycle: int, eta: Float[Array, "b c"]
    ) -> Complex[Array, "k c"]:
        """The mean, given η, of a cycle's Fourier coefficients from k = 0."""
        wave, sign = self.modes[cycle]
        cosines, sines = (half[wave] for half in jnp.split(eta, 2))
        loadings = safe_divide(priors.variances[cycle], 2**0.5 * priors.amplitudes[wave])[:, None]
        series = as_complex(loadings * cosines) - 1j * as_complex(loadings * sign[:, None] * sines)
        return jnp.pad(series, ((1, 0), (0, 0)))

    def given_eta(
        self, priors: WavePriors, phases: Float[Array, "q cycle"], included: Bool[Array, " cycle"]
    ) -> tuple[Float[Array, "q b"], Float[Array, " q"]]:
        """The sum of the included cycles given η: its mean as weights on η, and its variance.

        The variance comes from modes that share a wave, but differ at these phases.
        """
        wave, variance = map(jnp.concatenate, ([m.wave for m in self.modes], priors.variances))
        lags, values = as_real(_COSINE_AND_SINE)[None, :, None], []
        for j, modes in enumerate(self.modes):
            cycles = ((1 + frequencies(len(modes.wave)))[:, None] * phases[None, :, j])[:, None]
            signs = jnp.stack([jnp.ones_like(modes.sign), modes.sign], axis=1)[..., None]
            values.append(jnp.where(included[j], 2**0.5 * signs * _cosine(cycles - lags), 0))
        values, variance = jnp.concatenate(values), variance[:, None, None]
        amplitudes = priors.amplitudes[:, None, None]
        means = jnp.zeros((len(amplitudes), *values.shape[1:]), values.dtype)
        means = means.at[wave].add(safe_divide(variance, amplitudes[wave] ** 2) * values)
        remaining = jnp.sum(variance * (values - means[wave]) ** 2, axis=(0, 1))
        return (amplitudes * means).T.reshape(len(phases), -1), remaining


def truncation_errors(
    operator: Operator,
    scale: Float[Array, ""],
    n_modes: int,
    phase: Float[Array, "block m"],
    a: Float[Array, "block m c"],
    expected_power: Float[Array, ""],
) -> tuple[Float[Array, " doubling"], Float[Array, " doubling"]]:
    """The largest error in a cycle, and that in log p(y), with 1, 2, 4, ... times `n_modes`.

    To first order, an omitted mode of variance v has the coefficient v g, where
    g = Σ a_m conj(e_k(t_m)) is the Fourier sum of a. It changes log p(y) by v (|g|² - E|g|²), and
    `expected_power` is E|g|². The first omitted modes are computed, and their mean |g|² stands for
    the rest. Modes add in quadrature, unless a has a spike at one phase, where they add linearly.
    """
    k, multiplicities = map(as_real, probes(n_modes, _SCANNED_ROOT**2))
    sums = _fourier_sums(n_modes + 1, phase, a)
    spike = jnp.max(jnp.abs(jnp.fft.fft(sums, 2 * _SCANNED_ROOT**2))) / _SCANNED_ROOT**2
    power = jnp.max(sums.real**2 + sums.imag**2, axis=0)
    power = jnp.concatenate([power, jnp.full(len(k) - len(power), jnp.mean(power))])
    variances = scale * spectrum(operator, k)
    is_omitted = k[None] > as_real(n_modes * 2 ** np.arange(_N_DOUBLINGS))[:, None]

    def over_omitted(terms: Array) -> Array:
        return jnp.sum(jnp.where(is_omitted, (multiplicities * terms)[None], 0), axis=1)

    def in_quadrature(terms: Array) -> Array:
        return jnp.sqrt(over_omitted(terms**2))

    at_spike = 2 * spike * over_omitted(variances)
    of_values = _CREST_FACTOR * in_quadrature(variances * jnp.sqrt(2 * power))
    of_values = jnp.maximum(of_values, at_spike)
    return of_values, in_quadrature(variances * jnp.maximum(power, expected_power))


def _fourier_sums(first: int, phase: Array, a: Array) -> Complex[Array, "c k"]:
    """conj(g) for the scanned modes, from k = `first`. With k = coarse + fine, it is a product."""
    n = _SCANNED_ROOT
    lags = as_real(np.repeat(_COSINE_AND_SINE, n))[None]
    fine = as_real(np.tile(np.arange(n), 2))[None]

    def of_block(block: tuple[Array, Array]) -> Array:
        phase, a = block[0][:, None], block[1]
        of_coarse, of_fine = (_cosine(k * phase - lags) for k in (first + n * fine, fine))
        return matmul((a[:, :, None] * of_coarse[:, None]).reshape(len(a), -1).T, of_fine)

    sums = sum_over(of_block, (phase, a)).reshape(-1, 2, n, 2, n)
    real, imaginary = sums[:, 0, :, 0] - sums[:, 1, :, 1], sums[:, 0, :, 1] + sums[:, 1, :, 0]
    return jax.lax.complex(real, imaginary).reshape(len(sums), -1)
