"""The L² distance between two functions: a band of modes, plus the kernels' exact tails."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._core.arrays import Leaf, as_complex, as_real, epsilon, is_known, matmul, squared_modulus
from .._core.series import FourierSeries, by_row, look_up, sum_series
from .._core.status import Code, first_failure, nan_if_failed, unless
from .._estimators import fit as ask
from .._estimators.fit import Fit
from .._estimators.spline import Spline, Transformed
from .._kernels.gram import tail_gram, truncation
from .._kernels.kernel import default_tolerance
from .._measurements.blocks import Block, Points, spelled_out, split_rows, total_size
from .._operators.algebra import Product
from .._operators.base import Operator
from .._solvers.state_space.solver import StateSpaceDesign
from .quadrature import fastest_rate, integrate_between_knots

# Past this many knots, integrating piece by piece is cheaper than summing over pairs of them.
_MOST_PAIRED = 512
_LARGEST_CUTOFF = 2**16

_CAUSES = {
    Code.BAD_PARAMETER: "f and g have different periods; they must agree",
    Code.TOO_ROUGH: "f or g is not square-integrable; take fewer derivatives",
    Code.TRUNCATED: (
        "the modes left out of f or g matter more than the tolerance; check the order declared "
        "for a Multiplier"
    ),
}


def squared_distance(f: Any, g: Any) -> Array:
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
    terms = _as_term(f, "f"), _as_term(g, "g")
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
    while True:
        distance, code = _distance(terms, (f.period, g.period), cutoff, by_pieces)
        if not is_known(code) or int(code) == Code.OK:
            return distance
        if int(code) != Code.TRUNCATED or 4 * cutoff > _LARGEST_CUTOFF:
            raise ValueError(_CAUSES[Code(int(code))])
        cutoff *= 4


class Series(eqx.Module):
    coefficients: Complex[Leaf, "..."]

    @property
    def channels(self) -> tuple[int, ...]:
        return self.coefficients.shape[1:]

    @property
    def band(self) -> int:
        return len(self.coefficients) - 1

    def fourier(self, k: Float[Array, " k"]) -> Complex[Array, "k c"]:
        return look_up(as_complex(self.coefficients), k).reshape(len(k), -1)

    def values(self, phase: Float[Array, " q"]) -> Float[Array, "q c"]:
        return sum_series(as_complex(self.coefficients), phase).reshape(len(phase), -1)


class Kernels(eqx.Module):
    """A spline after filters. Past the band it is a sum of kernels, with weights a."""

    fit: Fit
    filters: tuple[Operator, ...]

    @property
    def design(self) -> Any:
        return self.fit.problem.design

    @property
    def channels(self) -> tuple[int, ...]:
        return self.fit.problem.y.shape[-1:] if self.fit.problem.has_channels else ()

    @property
    def band(self) -> int:
        return self.design.band(Points(np.zeros(1), filters=self.filters))

    @property
    def is_piecewise(self) -> bool:
        """Whether a value costs O(1), and the function is smooth between its knots."""
        are_local = all(operator._as_polynomial() is not None for operator in self.filters)
        return isinstance(self.design, StateSpaceDesign) and are_local

    def fourier(self, k: Float[Array, " k"]) -> Complex[Array, "k c"]:
        return ask.fourier((self.fit, self.filters), k).reshape(len(k), -1)

    def values(self, phase: Float[Array, " q"]) -> Float[Array, "q c"]:
        return ask.values((self.fit, self.filters), phase, 0).reshape(len(phase), -1)

    def sources(self) -> list[tuple[Block, Float[Array, "m c"]]]:
        """Each block of measurements, with its share of a."""
        blocks = self.design.blocks
        a = self.fit.ask(lambda design, solution: design.restore(solution.coefficients))
        parts = split_rows(a.reshape(len(a), -1), [block.size for block in blocks])
        return list(zip(blocks, parts, strict=True))

    def has_norm(self) -> Any:
        blocks = [b.after(self.filters) for b in self.design.blocks if b.order is not None]
        growths = [as_real(b.order) + sum(as_real(f.order) for f in b.filters) for b in blocks]
        decay = 2 * as_real(self.design.operator.order)
        return jnp.all(jnp.array([decay - growth > 0.5 for growth in growths], bool))

    def truncation(self, cutoff: int) -> Float[Array, " block"]:
        squared = Product(self.design.operator, self.design.operator)
        blocks = [block.after(self.filters) for block in self.design.blocks]
        return jnp.stack([truncation(squared, block, cutoff) for block in blocks])


def _as_term(f: Any, name: str) -> Series | Kernels:
    if isinstance(f, FourierSeries):
        return Series(f.coefficients)
    if isinstance(f, Spline):
        return Kernels(f._fit, ())
    if isinstance(f, Transformed):
        return Kernels(f.spline._fit, f.filters)
    raise ValueError(
        f"{name} must be a FourierSeries or a Spline, such as a posterior's mean, but is "
        f"a {type(f).__name__}"
    )


def _agree(first: Any, second: Any) -> Any:
    return abs(first - second) <= 4 * epsilon() * first


@functools.partial(jax.jit, static_argnums=(2, 3))
def _distance(
    terms: tuple[Any, Any], periods: tuple[Any, Any], cutoff: int, by_pieces: bool
) -> tuple[Array, Int[Array, ""]]:
    splines = [term for term in terms if isinstance(term, Kernels)]
    if by_pieces:
        distance, is_resolved = _by_pieces(*terms, splines, cutoff)
    else:
        distance, is_resolved = _by_modes(*terms, splines, cutoff)
    has_failed = jnp.any(jnp.array([spline.fit.code != 0 for spline in splines], bool))
    code = first_failure(
        unless(_agree(*map(as_real, periods)), Code.BAD_PARAMETER),
        *(unless(spline.has_norm() | has_failed, Code.TOO_ROUGH) for spline in splines),
        unless(is_resolved | has_failed, Code.TRUNCATED),
    )
    return nan_if_failed(distance.reshape(terms[0].channels or terms[1].channels), code), code


def _by_modes(f: Any, g: Any, splines: list[Kernels], cutoff: int) -> tuple[Array, Array]:
    k = as_real(jnp.arange(cutoff + 1))
    gaps = f.fourier(k) - g.fourier(k)
    # The NaN of a failed fit is put back at the end, so that it reaches no gradient.
    is_lost = jnp.isnan(gaps)
    energies = squared_modulus(jnp.where(is_lost, 0, gaps))
    band = jnp.sum(by_row(as_real(jnp.where(k == 0, 1, 2)), energies), axis=0)
    tail = sum((_tail_product(spline, spline, cutoff) for spline in splines), as_real(0))
    if len(splines) == 2:
        tail -= 2 * _tail_product(f, g, cutoff)
    errors = jnp.concatenate([as_real(jnp.zeros(1)), *(s.truncation(cutoff) for s in splines)])
    distance = band + jnp.where(tail < 0, 0, tail)
    return jnp.where(is_lost.any(axis=0), np.nan, distance), jnp.all(errors <= default_tolerance())


def _tail_product(f: Kernels, g: Kernels, cutoff: int) -> Float[Array, " c"]:
    """The inner product of the modes past the cut-off."""
    operator = Product(f.design.operator, g.design.operator)

    def product(left: Block, a: Array, right: Block, b: Array) -> Array:
        # A kernel holds the conjugate of its measurement's response, so the filters change sides.
        left, right = spelled_out(left.after(g.filters)), right.after(f.filters)
        a, b = jnp.where(jnp.isnan(a), 0, a), jnp.where(jnp.isnan(b), 0, b)
        measured = left.in_chunks(
            lambda rows: matmul(tail_gram(operator, rows, right, cutoff), b), 4 * right.size
        )
        return jnp.sum(a * measured, axis=0)

    return sum((product(*a, *b) for a in f.sources() for b in g.sources()), as_real(0))


def _by_pieces(f: Any, g: Any, splines: list[Kernels], cutoff: int) -> tuple[Array, Array]:
    knots = jnp.concatenate([spline.design.track.knots for spline in splines])
    operators = [spline.design.operator for spline in splines]
    degree = 2 * max(operator.order for operator in operators)
    distance = integrate_between_knots(lambda t: f.values(t) - g.values(t), knots, degree, cutoff)
    rates = jnp.stack([fastest_rate(operator) for operator in operators])
    return distance, jnp.all(rates <= 2 * np.pi * cutoff)
