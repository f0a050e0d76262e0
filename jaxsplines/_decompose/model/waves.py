"""The cycles as columns: a cosine and a sine for each frequency that the data can tell apart.

Cycle j has the modes k = 1..K, of variance v = scale / |L̂[k]|². Modes that agree at every datum
share a wave: a week holds a day's harmonics, and even sampling folds high modes onto low ones. A
wave has the sum V of its modes' variances, and its columns are multiplied by √V, so that their
coefficients η have the prior N(0, 1). Given η, a mode has the mean (v / √V) η.

A null mode has a wave to itself, with a flat prior.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._jax.arrays import Leaf, as_complex, as_real, real_dtype, safe_divide, safe_sqrt
from ..._jax.module import LightModule
from ..._jax.series import frequencies
from ..._operators.algebra import Operator, null_harmonics
from ..._operators.spectrum import is_null, spectrum


def cosine(cycles: Array) -> Array:
    """cos(2π cycles) by Taylor's series, which is five times as fast as XLA's own on a CPU."""
    angle = 2 * np.pi * (0.25 - jnp.abs(cycles - jnp.round(cycles)))
    square, found = angle * angle, 0.0
    for n in range(21 if real_dtype() == np.float64 else 13, 0, -2):
        found = 1 / math.factorial(n) - square * found
    return angle * found


class Modes(NamedTuple):
    """Of one cycle: the wave of each mode, and -1 where its sine is minus that wave's."""

    wave: Int[Leaf, "*k"]
    sign: Float[Leaf, "*k"]


class Priors(NamedTuple):
    """For given scales.

    Attributes:
        variances: v for each cycle, with 1 for a null mode.
        amplitudes: √V.
        shares: Each cycle's share of V.
    """

    variances: tuple[Array, ...]
    amplitudes: Float[Array, " f"]
    shares: Float[Array, "cycle f"]
    is_flat: Bool[Array, " f"]


class Waves(LightModule):
    """The columns are all the cosines, and then all the sines.

    Attributes:
        harmonics: A wave is this harmonic of one cycle, and has 0 for the others.
    """

    operators: tuple[Operator, ...]
    modes: tuple[Modes, ...]
    harmonics: Float[Leaf, "... f"]

    @property
    def n_flat(self) -> int:
        return sum(2 * (k > 0) for operator in self.operators for k in null_harmonics(operator))

    def priors(self, scales: Float[Array, " cycle"]) -> Priors:
        count = self.harmonics.shape[1]
        variances, totals, is_flat = [], [], jnp.zeros(count, bool)
        for operator, modes, scale in zip(self.operators, self.modes, scales, strict=True):
            k = 1 + frequencies(len(modes.wave))
            variances.append(jnp.where(is_null(operator, k), 1, scale * spectrum(operator, k)))
            totals.append(jnp.zeros(count, k.dtype).at[modes.wave].add(variances[-1]))
            for harmonic in filter(None, null_harmonics(operator)):
                is_flat |= jnp.arange(count, dtype=np.int32) == modes.wave[harmonic - 1]
        whole = sum(totals, as_real(0))
        return Priors(
            tuple(variances), safe_sqrt(whole), safe_divide(jnp.stack(totals), whole[None]), is_flat
        )

    def columns(
        self, priors: Priors, phases: Float[Array, "m cycle"], spare: tuple[int, int]
    ) -> Float[Array, "m b"]:
        """With `spare` columns of zeros before and after."""
        harmonics = jnp.pad(jnp.tile(self.harmonics, (1, 2)), ((0, 0), spare))
        cycles = sum(phases[:, j, None] * row[None] for j, row in enumerate(harmonics))
        lags = as_real(np.pad(np.repeat([0, 0.25], len(priors.amplitudes)), spare))
        amplitudes = jnp.pad(jnp.tile(2**0.5 * priors.amplitudes, 2), spare)
        return cosine(cycles - lags[None]) * amplitudes[None]

    def fourier(
        self, priors: Priors, cycle: int, coefficients: Float[Array, "b c"]
    ) -> Complex[Array, "k c"]:
        """A cycle's Fourier coefficients from k = 0, for these η."""
        wave, sign = self.modes[cycle]
        real, imaginary = (half[wave] for half in jnp.split(coefficients, 2))
        loadings = safe_divide(priors.variances[cycle], 2**0.5 * priors.amplitudes[wave])[:, None]
        found = as_complex(loadings * real) - 1j * as_complex(loadings * sign[:, None] * imaginary)
        return jnp.pad(found, ((1, 0), (0, 0)))

    def projected(
        self, priors: Priors, phases: Float[Array, "q cycle"], included: Bool[Array, " cycle"]
    ) -> tuple[Float[Array, "q b"], Float[Array, " q"]]:
        """A sum of cycles as weights on η, and the variance that it has given η."""
        wave, variance = map(jnp.concatenate, ([m.wave for m in self.modes], priors.variances))
        lags, values = as_real([0, 0.25])[None, :, None], []
        for j, modes in enumerate(self.modes):
            cycles = ((1 + frequencies(len(modes.wave)))[:, None] * phases[None, :, j])[:, None]
            signs = jnp.stack([jnp.ones_like(modes.sign), modes.sign], axis=1)[..., None]
            values.append(jnp.where(included[j], 2**0.5 * signs * cosine(cycles - lags), 0))
        values, variance = jnp.concatenate(values), variance[:, None, None]
        amplitudes = priors.amplitudes[:, None, None]
        means = jnp.zeros((len(amplitudes), *values.shape[1:]), values.dtype)
        means = means.at[wave].add(safe_divide(variance, amplitudes[wave] ** 2) * values)
        left = jnp.sum(variance * (values - means[wave]) ** 2, axis=(0, 1))
        return (amplitudes * means).T.reshape(len(phases), -1), left
