"""The L² distance between two functions: a band of modes, plus the kernels' exact tails."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._api.running import run_with_retries
from .._data.scaling import to_user_unit
from .._inputs.function import PeriodicFunction
from .._inputs.known import is_known, jit_on_views
from .._jax.arrays import Leaf, as_complex, as_real, epsilon, matmul, squared_modulus
from .._jax.series import scale_rows
from .._jax.status import OK, Code, WithStatus, fail_unless, first_failure, nan_if_failed
from .._kernels.gram import next_cutoff, tail_gram
from .._kernels.truncation import default_tolerance
from .._measurements.blocks import Block, Lattice, Points, total_size
from .._measurements.modes import Modes
from .._operators.algebra import Operator, Product
from .._operators.base import spectrum
from .._solvers.state_space.factor import StateSpaceDesign
from .quadrature import fastest_rate, integrate_between_knots
from .terms import Kernels, Summand, as_summand, in_common_unit

# Past this many knots, integrating piece by piece is cheaper than summing over pairs of them.
_MOST_PAIRED = 512
_MOST_PAIRS = 2**30

_CAUSES = {
    Code.NOT_FINITE: "f or g is past the range of this precision; rescale it, or enable float64",
    Code.BAD_PARAMETER: "f and g have different periods; they must agree",
    Code.TOO_ROUGH: "f or g is not square-integrable; take fewer derivatives",
    Code.TRUNCATED: (
        "the modes left out of f or g matter more than the tolerance; check the order declared "
        "for a Multiplier"
    ),
}


def squared_distance(f: PeriodicFunction, g: PeriodicFunction) -> Float[Leaf, "..."]:
    """‖f − g‖² on the unit circle, which is the mean of (f − g)² over a period, for each channel.

    No series is cut short: a spline's modes are summed to infinity by its kernel's formula.

    Args:
        f: A `FourierSeries`, a `Spline`, or either after `derivative` or an operator.
        g: Another, of the same period. One without channels is compared with every channel.

    Raises:
        ValueError: If the periods differ, or a derivative is too rough to have a norm. Traced
            input gives NaN instead, as does a spline that is not `ok`.

    Example:
        >>> cosine = js.FourierSeries([0, 0.5])
        >>> float(js.squared_distance(cosine, js.FourierSeries([1.0])))
        1.5
    """
    terms = as_summand(f, "f"), as_summand(g, "g")
    if terms[0].channels and terms[1].channels and terms[0].channels != terms[1].channels:
        raise ValueError(
            f"f has {terms[0].channels[0]} channels, but g has {terms[1].channels[0]}; "
            "they must agree"
        )
    if is_known(f.period, g.period) and not _agree(f.period, g.period):
        raise ValueError(f"f has period {f.period}, but g has {g.period}; they must agree")
    splines = [term for term in terms if isinstance(term, Kernels)]
    n_knots = sum(total_size(spline.design.blocks) for spline in splines)
    by_pieces = n_knots > _MOST_PAIRED and all(spline.is_piecewise for spline in splines)
    # A band as long as the list of knots leaves the tails too small for their rounding to count.
    cutoff = max(*(term.band for term in terms), 0 if by_pieces else min(n_knots, 2**12))
    periods, (terms, unit) = (f.period, g.period), in_common_unit(*terms)
    distance = run_with_retries(
        cutoff,
        lambda k: _distance(terms, periods, k, by_pieces),
        lambda k, _: next_cutoff(k),
        _CAUSES,
    )[0]
    return to_user_unit(distance, unit, 2)


def _agree(first: Leaf, second: Leaf) -> Leaf:
    return abs(first - second) <= 4 * epsilon() * first


@functools.partial(jit_on_views, static_argnums=(2, 3))
def _distance(
    terms: tuple[Summand, Summand], periods: tuple[Leaf, Leaf], cutoff: int, by_pieces: bool
) -> WithStatus[Array]:
    splines = [term for term in terms if isinstance(term, Kernels)]
    if by_pieces:
        distance, is_resolved = _by_pieces(*terms, splines, cutoff)
    else:
        distance, is_resolved = _by_modes(*terms, splines, cutoff)
    of_fits = first_failure(*(spline.solved.code for spline in splines))
    code = first_failure(
        fail_unless(_agree(*map(as_real, periods)), Code.BAD_PARAMETER),
        *(fail_unless(spline.has_norm(), Code.TOO_ROUGH) for spline in splines),
        fail_unless(is_resolved, Code.TRUNCATED),
        fail_unless(jnp.isfinite(distance), Code.NOT_FINITE),
    )
    distance = distance.reshape(terms[0].channels or terms[1].channels)
    distance = nan_if_failed(distance, first_failure(of_fits, code))
    return WithStatus(distance, jnp.where(of_fits == OK, code, OK))


def _by_modes(f: Summand, g: Summand, splines: list[Kernels], cutoff: int) -> tuple[Array, Array]:
    k = as_real(jnp.arange(cutoff + 1))
    energies = squared_modulus(f.fourier(k) - g.fourier(k))
    band = matmul(as_real(jnp.where(k == 0, 1, 2)), energies)
    tail = sum((_tail_product(spline, spline, cutoff) for spline in splines), as_real(0))
    if len(splines) == 2:
        tail -= 2 * _tail_product(splines[0], splines[1], cutoff)
    pairs = itertools.combinations_with_replacement(splines, 2)
    errors = jnp.stack([as_real(0), *(one.truncation(other, cutoff) for one, other in pairs)])
    return band + jnp.where(tail < 0, 0, tail), jnp.all(errors <= default_tolerance())


def _tail_product(f: Kernels, g: Kernels, cutoff: int) -> Float[Array, " c"]:
    """The inner product of the modes past the cut-off: Σ a_m ν_m(h₀ ∗ g), with f's a, ν and h₀."""
    operator = Product(f.design.operator, g.design.operator)

    def measured(block: Block) -> Array:
        if isinstance(block, Modes):
            share = jnp.where(jnp.abs(block.k) > cutoff, spectrum(f.design.operator, block.k), 0)
            factors = as_complex(share) * f.gain(block.k).conj()
            return block.rows_of(scale_rows(factors, g.fourier(block.k)))
        # A kernel holds the conjugate of its measurement's response, so the filters change sides.
        parts = [
            _tail_times(operator, block.after(g.filters), source.after(f.filters), b, cutoff)
            for source, b in g.sources()
        ]
        return sum(parts[1:], parts[0])

    return sum((jnp.sum(a * measured(block), axis=0) for block, a in f.sources()), as_real(0))


def _tail_times(operator: Operator, left: Block, right: Block, b: Array, cutoff: int) -> Array:
    """The tail's Gram matrix times b, without holding the matrix."""
    if isinstance(left, Lattice) and isinstance(right, Lattice) and left.n == right.n:
        first = Points(jnp.reshape(right.offset, 1), filters=right.filters)
        eigenvalues = jnp.fft.rfft(tail_gram(operator, left, first, cutoff), axis=0)
        return jnp.fft.irfft(eigenvalues * jnp.fft.rfft(b, axis=0), left.n, axis=0)
    if left.size * right.size > _MOST_PAIRS:
        raise ValueError(
            f"f and g need a sum over {left.size} × {right.size} pairs of measurements, which is "
            f"past {_MOST_PAIRS}; compare their values on a fine grid instead"
        )
    return left.as_scattered().in_chunks(
        lambda rows: matmul(tail_gram(operator, rows, right, cutoff), b), 4 * right.size
    )


def _by_pieces(f: Summand, g: Summand, splines: list[Kernels], cutoff: int) -> tuple[Array, Array]:
    designs = [spline.design for spline in splines if isinstance(spline.design, StateSpaceDesign)]
    knots = jnp.concatenate([design.measurements.knots for design in designs])
    operators = [design.operator for design in designs]
    degree = 2 * max(operator.order for operator in operators)
    distance = integrate_between_knots(lambda t: f.values(t) - g.values(t), knots, degree, cutoff)
    rates = jnp.stack([fastest_rate(operator) for operator in operators])
    return distance, jnp.all(rates <= 2 * np.pi * cutoff)
