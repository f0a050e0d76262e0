"""Estimates of what is lost where a series is cut, or its tail is fitted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import as_real, epsilon, matmul, squared_modulus
from .._core.series import frequencies
from .._core.status import Code, StatusCode, first_failure, unless
from .._measurements.blocks import Block, Responses, split_rows
from .._measurements.modes import Modes
from .._operators.algebra import Operator
from .._operators.spectrum import spectrum
from .symbol import Symbol, probes


def default_tolerance() -> float:
    """The relative error allowed in a kernel whose tail is fitted or cut."""
    return max(1e-9, 100 * epsilon())


def truncation(operator: Operator, block: Block, cutoff: int) -> Float[Array, ""]:
    """An estimate of the error of a block's Gram matrix, relative to its diagonal."""
    operator, block = jax.lax.stop_gradient((operator, block))
    k = as_real(jnp.arange(1, cutoff + 1))
    if isinstance(block, Responses) and block.bandwidth is None:
        beyond, spacing = probes(cutoff)
        lost, kept = (
            matmul(squared_modulus(block.response(k)), spectrum(operator, k) * count)
            for k, count in ((beyond, spacing), (k, 1))
        )
        return jnp.where(lost.max() == 0, 0, lost.max() / kept.max())
    if block.order is None:
        return as_real(0)
    return _relative_misfit(Symbol(operator, block.filters, block.filters), cutoff, 2 * block.order)


def check_tail(
    operator: Operator, queries: Block, sources: tuple[Block, ...], cutoff: int
) -> StatusCode:
    """Whether `tail_gram` holds between the queries and each source."""
    operator, queries, sources = jax.lax.stop_gradient((operator, queries, sources))
    # A question cannot be given a tolerance of its own, so it gets a wider one than a fit.
    tolerance, errors = max(1e-7, default_tolerance()), []
    for source in sources:
        if queries.order is not None and source.order is not None:
            symbol = Symbol(operator, queries.filters, source.filters)
            errors.append(_relative_misfit(symbol, cutoff, queries.order + source.order))
    return first_failure(*(unless(error <= tolerance, Code.TRUNCATED) for error in errors))


def _relative_misfit(symbol: Symbol, cutoff: int, growth: int) -> Float[Array, ""]:
    misfit = symbol.misfit(cutoff, growth)
    if symbol.has_formula:  # Then it is 0 or inf.
        return misfit
    k = 1 + frequencies(cutoff)
    size = 2 * jnp.sum(jnp.abs(symbol(k)) * (2 * np.pi * k) ** growth)
    return jnp.where(misfit == 0, 0, misfit / size)


class OmittedModes(NamedTuple):
    """Probes of the modes past a cut-off.

    Attributes:
        multiplicity: How many modes, of both signs, each probe stands for.
        signal_to_noise: ĥ₀[k] Σ_m precision_m |ν_m(e_k)|², what the data could tell about a mode.
    """

    k: Float[Array, " k"]
    multiplicity: Float[Array, " k"]
    signal_to_noise: Float[Array, " k"]


def omitted_modes(
    operator: Operator, blocks: tuple[Block, ...], precisions: Float[Array, " m"], cutoff: int
) -> OmittedModes:
    """Fourier samples do not count: they see a mode each, and so couple no measurements."""
    operator, blocks, precisions = jax.lax.stop_gradient((operator, blocks, precisions))
    k, spacing = map(as_real, probes(cutoff))
    seen = jnp.zeros_like(k)
    for block, part in zip(blocks, split_rows(precisions, [b.size for b in blocks]), strict=True):
        if not isinstance(block, Modes):
            seen += jnp.sum(part) * block.envelope(k) ** 2
    return OmittedModes(k, 2 * spacing, spectrum(operator, k) * seen)
