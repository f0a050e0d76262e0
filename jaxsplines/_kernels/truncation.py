"""Estimates of the error where a series is truncated, or its tail is fitted.

An entry of a Gram matrix must meet a tolerance, relative to the sum of its terms' absolute values.
An answer, which is a fitted value or a variance, can be far smaller than the entries that cancel in
it. So it must also meet the square root of that tolerance, relative to itself.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._jax.arrays import Leaf, as_real, epsilon, safe_divide, squared_modulus
from .._jax.loops import in_chunks
from .._jax.series import frequencies
from .._jax.status import OK, Code, StatusCode, fail_unless, first_failure
from .._measurements.blocks import Block, split_rows
from .._operators.algebra import Operator
from .._operators.base import has_formula, spectrum
from .gram import has_exact_tail
from .remainder import relative_interpolation_error
from .symbol import Symbol, probes

# This many modes past a cut-off are examined one by one, so that no narrow peak is missed there.
N_SCANNED = 2**14
# If each mode needs a response of every measurement, the scan stops at this many responses.
_SCANNED_ENTRIES = 2**20
# The most that omitted modes may change log p(y), on average: half of a one-sigma change.
_LIKELIHOOD_TOLERANCE = 0.25


def default_tolerance() -> float:
    """The relative error allowed in a kernel whose tail is fitted or truncated."""
    return max(1e-9, 100 * epsilon())


class TailError(NamedTuple):
    """An estimate of the error in an entry of a Gram matrix, and the sum of its terms' moduli."""

    error: Float[Array, ""]
    size: Float[Array, ""]

    @property
    def relative(self) -> Float[Array, ""]:
        return jnp.where(self.error == 0, 0, self.error / jnp.where(self.error == 0, 1, self.size))


@jax.jit(static_argnums=3)
def tail_error(operator: Operator, left: Block, right: Block, cutoff: int) -> TailError:
    """The error of `tail_gram` between two blocks, for the worst of its entries."""
    operator, left, right = jax.lax.stop_gradient((operator, left, right))

    def sizes(k: Array) -> Array:
        return spectrum(operator, k) * left.envelope(k) * right.envelope(k)

    # Without a formula for it, a block's envelope takes the response of each of its rows.
    general = [b for b in (left, right) if not (b.has_positions or b.measures_single_modes)]
    width = sum(block.size for block in general) or 1
    size = 2 * jnp.sum(in_chunks(sizes, 1 + frequencies(cutoff), width))
    if not (left.has_tail and right.has_tail):
        return TailError(as_real(0), size)
    k, spacing = map(as_real, probes(cutoff, min(N_SCANNED, _SCANNED_ENTRIES // width)))
    if left.is_truncated or right.is_truncated:
        errors = sizes(k)
    else:
        left, right = left.undelayed(), right.undelayed()
        errors = Symbol(operator, left.filters, right.filters).fit_error(k, cutoff)
        errors *= relative_interpolation_error(k) if right.has_corrected_tail else 1
        errors *= left.replace(filters=()).envelope(k) * right.replace(filters=()).envelope(k)
    return TailError(_infinite_if_resonant(operator, cutoff) + 2 * jnp.sum(spacing * errors), size)


def _infinite_if_resonant(operator: Operator, cutoff: int) -> Float[Array, ""]:
    """0, or infinity if L̂ has a root near the frequencies past the cut-off."""
    return jnp.where(Symbol(jax.lax.stop_gradient(operator)).is_analytic(cutoff), 0, np.inf)


def truncation(
    operator: Operator, left: tuple[Block, ...], right: tuple[Block, ...], cutoff: int
) -> Float[Array, ""]:
    """The largest relative error of the Gram matrix between any left block and any right one."""
    left, right = (tuple(b for b in blocks if b.has_tail) for blocks in (left, right))
    if not (left and right):
        return as_real(0)
    if has_exact_tail(operator, left + right):
        return as_real(_infinite_if_resonant(operator, cutoff))
    pairs = itertools.product(left, right)
    errors = jnp.stack([tail_error(operator, *pair, cutoff).relative for pair in pairs])
    return jnp.max(errors)


def check_tail(
    operator: Operator,
    queries: Block,
    sources: tuple[Block, ...],
    cutoff: int,
) -> StatusCode:
    """Whether `tail_gram` is accurate between the queries and each source."""
    return fail_unless(
        truncation(operator, (queries,), sources, cutoff) <= _query_tolerance(), Code.TRUNCATED
    )


def _query_tolerance(of_solver: float | None = None) -> float:
    """The tolerance of a query. It is wider than a fit's, since its error is not amplified."""
    return max(1e-7, of_solver or 0, default_tolerance())


def _check_answer(
    entry: TailError, factor: Array, answer: Array, tolerance: float | None
) -> StatusCode:
    """Whether an answer of this size is accurate, if it sums such entries times `factor`."""
    allowed = max(tolerance or 0, default_tolerance()) ** 0.5 * answer
    allowed += epsilon() * factor * entry.size
    is_small = (entry.relative <= _query_tolerance(tolerance)) & ~(factor * entry.error > allowed)
    return fail_unless(is_small, Code.TRUNCATED)


def check_values(
    operator: Operator,
    queries: Block,
    sources: tuple[Block, ...],
    coefficients: Float[Array, " m"],
    series: Complex[Array, " k"],
    tolerance: float | None = None,
) -> StatusCode:
    """Whether the queries' measurements of a solution are accurate.

    The solution is the band `series`, plus the tails of the sources' kernels times `coefficients`.
    """
    cutoff = len(series) - 1
    if not queries.has_tail:
        return OK
    if has_exact_tail(operator, (queries, *sources)):
        return check_tail(operator, queries, sources, cutoff)
    queries, coefficients, series = jax.lax.stop_gradient((queries, coefficients, series))
    answer = 2 * jnp.sum(jnp.abs(series[1:]) * queries.envelope(1 + frequencies(cutoff)))
    parts = split_rows(coefficients, [block.size for block in sources])
    return first_failure(
        *(
            _check_answer(
                tail_error(operator, queries, source, cutoff), _norm(a), answer, tolerance
            )
            for source, a in zip(sources, parts, strict=True)
        )
    )


def _norm(vector: Float[Leaf, " m"]) -> Float[Array, ""]:
    """The Euclidean norm, without squares that overflow."""
    largest = jnp.max(jnp.abs(vector))
    return largest * jnp.linalg.norm(safe_divide(vector, largest))


def check_variances(
    operator: Operator,
    queries: Block,
    sources: tuple[Block, ...],
    cutoff: int,
    variances: Float[Array, " q"],
    tolerance: float | None = None,
) -> StatusCode:
    """Whether posterior variances are well above the error of the prior's, which they cancel."""
    blocks = (queries, *sources)
    if has_exact_tail(operator, blocks):
        return check_tail(operator, queries, blocks, cutoff)
    size = tail_error(operator, queries, queries, cutoff).size
    entry = TailError(truncation(operator, (queries,), blocks, cutoff) * size, size)
    return _check_answer(entry, as_real(1), jnp.max(jax.lax.stop_gradient(variances)), tolerance)


def check_probes(operator: Operator, block: Block, cutoff: int) -> StatusCode:
    """Whether `probes` samples the modes past the cut-off well: no peak lies between them."""
    operator, block = jax.lax.stop_gradient((operator, block))
    is_smooth = Symbol(operator).is_analytic(cutoff)
    if not all(map(has_formula, (operator, *block.filters))):
        (scanned, scanned_spacing), (sampled, spacing) = (
            (spectrum(operator, k) * squared_modulus(block.gain(k)), count)
            for k, count in (probes(cutoff, N_SCANNED), probes(cutoff))
        )
        scanned, sampled = safe_divide(scanned, scanned.max()), safe_divide(sampled, scanned.max())
        is_smooth &= jnp.sum(scanned_spacing * scanned**2) <= 2 * jnp.sum(spacing * sampled**2)
    return fail_unless(is_smooth, Code.TRUNCATED)


class OmittedModes(NamedTuple):
    """A sample k of the modes past a cut-off. Each stands for `multiplicity` modes of both signs.

    `signal_to_noise` is s = ĥ₀[k] Σ_m precision_m |ν_m(e_k)|², the data's information about a mode
    relative to the prior's.
    """

    k: Float[Array, " k"]
    multiplicity: Float[Array, " k"]
    signal_to_noise: Float[Array, " k"]

    def check_likelihood(self) -> StatusCode:
        """Whether log p(y) is accurate. Treating a mode as noise changes it by about s² / 4."""
        error = jnp.sum(self.multiplicity * self.signal_to_noise**2) / 4
        return fail_unless(error <= _LIKELIHOOD_TOLERANCE, Code.TRUNCATED)


def omitted_modes(
    operator: Operator, blocks: tuple[Block, ...], precisions: Float[Array, " m"], cutoff: int
) -> OmittedModes:
    """The modes past the cut-off, as data of these precisions see them.

    Fourier samples are left out: each sees one mode, so treating that as noise is exact.
    """
    operator, blocks, precisions = jax.lax.stop_gradient((operator, blocks, precisions))
    k, spacing = map(as_real, probes(cutoff))
    information = jnp.zeros_like(k)
    for block, part in zip(blocks, split_rows(precisions, [b.size for b in blocks]), strict=True):
        if not block.measures_single_modes:
            information += jnp.sum(part) * block.envelope(k) ** 2
    return OmittedModes(k, 2 * spacing, spectrum(operator, k) * information)
