"""A truncated Fourier series, fitted by non-uniform FFTs: any problem, at large M."""

import functools

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._fourier.transforms import transform_of
from ..._inputs.numbers import as_count
from ..._jax.arrays import as_real, matmul
from ..._jax.status import first_failure
from ..._kernels.contour import contour
from ..._kernels.gram import has_exact_tail, least_cutoff
from ..._kernels.symbol import Symbol, probes
from ..._kernels.truncation import check_probes, tail_error
from ..._measurements.blocks import Block, Points, split_rows
from ..._operators.algebra import Operator
from ..._operators.base import spectrum
from ..interface import Hints, Solver, Term
from .factor import SpectralDesign

# Retries stop at this many modes, whose normal matrix is about as large as `Dense` allows.
MAX_MODES = 4096
# The most entries (1 GB) in the matrix of modes by measurements that have no fast transform.
_MAX_FEATURES = 2**26


class Spectral(Solver):
    """Fits the first K modes, in O(M + K³), and estimates what leaving out the rest has cost.

    It takes every operator and measurement. The estimate is the spline's `error_estimate`, and a
    fit is not `ok` if it is past the tolerance.

    Args:
        n_modes: K. Outside `jit` it is doubled, up to 4096, until the tolerance is met.
        tolerance: The largest error allowed in f, relative to the range of f's values.

    Example:
        >>> t = np.random.default_rng(0).random(10_000)
        >>> solver = js.solvers.Spectral(n_modes=64)
        >>> f = js.representer(js.D**1.5, t, np.cos(2 * np.pi * t), lam=1e-2, solver=solver)
        >>> round(float(f(0.0)), 2), bool(f.error_estimate < 1e-3)
        (1.0, True)
    """

    n_modes: int = eqx.field(static=True, default=1024)
    tolerance: float = eqx.field(static=True, default=1e-3)

    def __check_init__(self) -> None:
        as_count(self.n_modes, "n_modes", 16)
        if not self.tolerance > 0:
            raise ValueError(f"tolerance must be positive, but is {self.tolerance!r}")

    def _cutoff(self, operator: Operator, blocks: tuple[Block, ...]) -> int:
        return max(self.n_modes, least_cutoff(operator, blocks))

    def _why_unsuited(
        self, operator: Operator, blocks: tuple[Block, ...], hints: Hints
    ) -> str | None:
        cutoff = self._cutoff(operator, blocks)
        if cutoff > max(self.n_modes, MAX_MODES):
            return f"it needs {cutoff} modes; set n_modes to that if there is memory for it"
        size = sum(block.size for block in blocks if not block.has_positions)
        if size * cutoff > _MAX_FEATURES:
            return (
                f"{size} measurements that are neither samples nor averages would need a "
                f"{16 * size * cutoff / 1e9:.1f} GB matrix for {cutoff} modes; lower n_modes"
            )
        return None

    def _refined(self, operator: Operator, blocks: tuple[Block, ...]) -> Solver | None:
        finer = Spectral(2 * self._cutoff(operator, blocks), self.tolerance)
        is_possible = (
            finer.n_modes <= MAX_MODES and finer._why_unsuited(operator, blocks, Hints()) is None
        )
        return finer if is_possible else None

    def _prepare(self, term: Term, is_active: Bool[Array, " m"]) -> SpectralDesign:
        operator, blocks = term.operator, tuple(block.as_scattered() for block in term.blocks)
        cutoff = self._cutoff(operator, blocks)
        actives = split_rows(is_active, [block.size for block in blocks])
        transforms = tuple(
            transform_of(block, cutoff + 1, active)
            for block, active in zip(blocks, actives, strict=True)
        )
        nugget = jnp.concatenate([_tail_variances(operator, block, cutoff) for block in blocks])
        # The nugget and the estimates of error would all miss a resonance past the band.
        code = first_failure(*(check_probes(operator, block, cutoff) for block in blocks))
        return SpectralDesign(operator, blocks, code, transforms, nugget, cutoff, self.tolerance)


def _tail_variances(operator: Operator, block: Block, cutoff: int) -> Float[Array, " m"]:
    """The prior variance that the modes past the cut-off give each measurement."""
    k, spacing = map(as_real, probes(cutoff))
    if not isinstance(block, Points):
        return block.tail_variances(functools.partial(spectrum, operator), cutoff, k, 2 * spacing)
    # For points the contour integral gives the sum, and is exact if the operator has a formula.
    symbol, growth = Symbol(operator, block.filters, block.filters), 2 * block.derivative
    terms = symbol.on_contour(cutoff, growth) * contour().weights
    total = contour().total(terms, symbol.decay - growth).real
    total = jnp.maximum(2 * (-1) ** block.derivative * total, 0) * block.factor**2
    if not has_exact_tail(operator, (block,)):
        # A sum over the probes is good to a few per cent. Take it where the fitted tail is worse.
        is_accurate = tail_error(operator, block, block, cutoff).error <= 0.05 * total
        sampled = matmul(2 * spacing * spectrum(operator, k), block.envelope(k) ** 2)
        total = jnp.where(is_accurate, total, sampled)
    return jnp.full(block.size, total)
