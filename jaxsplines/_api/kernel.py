"""The reproducing kernel h_γ of Proposition 3."""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs.clock import Clock, Period
from .._inputs.known import is_known, jit_on_views
from .._inputs.numbers import as_frequencies, as_nonnegative
from .._inputs.placement import keeps_device
from .._jax.arrays import Leaf, as_complex, as_real
from .._jax.status import Code, WithStatus, fail_unless, first_failure, nan_if_failed
from .._jax.types import Numbers, Scalar, Times
from .._kernels.continuity import check_continuous
from .._kernels.gram import default_cutoff, gram, next_cutoff
from .._kernels.truncation import default_tolerance, truncation
from .._measurements.base import Measurements, blocks_of, require_usable
from .._measurements.blocks import Block, Points
from .._measurements.combined import as_measurements
from .._measurements.modes import decode, has_modes
from .._operators.algebra import Operator, require_operator
from .._operators.base import is_null, spectrum
from .queries import pointwise
from .running import run_with_retries
from .solver_choice import require_continuous, require_order
from .user_classes import with_traced_responses

# The rows of a Gram or covariance matrix. A larger one takes over 2 GB.
LARGEST_MATRIX = 2**14


class Kernel(eqx.Module):
    """h_γ, whose Fourier coefficients are 1 / |L̂[k]|², and 1 / γ² on the null space.

    Args:
        operator: L.
        gamma2: γ². With `inf` the null space is left out; it must be positive if there is one.
        period: In the unit of t.

    Example:
        >>> round(12 * float(js.Kernel(js.D, math.inf)(0.0)), 5)
        1.0
    """

    operator: Operator
    gamma2: Float[Leaf, ""]
    _clock: Clock

    def __init__(self, operator: Operator, gamma2: Scalar = 1.0, *, period: Period = 1.0):
        require_operator(operator)
        self.operator = operator
        self.gamma2 = as_nonnegative(gamma2, "gamma2", allow_inf=True)
        if operator.null_frequencies and is_known(self.gamma2) and self.gamma2 == 0:
            raise ValueError("gamma2 is 0, which gives the null space infinite variance; raise it")
        self._clock = Clock.of(period)

    @keeps_device
    def __call__(self, t: Times) -> Array:
        """h_γ(t), at lags of any shape."""
        require_order(self.operator, 0)

        def values(phase: Leaf) -> Array:
            return _refined_gram(self, (Points(phase),), (Points(np.zeros(1, phase.dtype)),), True)

        return pointwise(values, self, self._clock.phase_or_nan(self._clock.read(t)))

    @keeps_device
    def fourier(self, k: Numbers) -> Array:
        """ĥ_γ[k], which is real."""
        k = as_real(as_frequencies(k))
        if not self.operator.null_frequencies:
            return spectrum(self.operator, k)
        return jnp.where(
            is_null(self.operator, k), 1 / as_real(self.gamma2), spectrum(self.operator, k)
        )

    @keeps_device
    def gram(self, measurements: Measurements | Times) -> Array:
        """The M × M matrix ν_m(h_γ ∗ ν_n), which is Hermitian for complex measurements."""
        measurements = as_measurements(measurements)
        if not 0 < len(measurements) <= LARGEST_MATRIX:
            raise ValueError(
                f"a Gram matrix takes 1 to {LARGEST_MATRIX} measurements, not {len(measurements)}"
            )
        require_usable(measurements, True)
        blocks = blocks_of(measurements, self._clock)
        require_continuous(self.operator, blocks)
        gram = _refined_gram(self, blocks, blocks, False)
        if not has_modes(blocks):
            return gram
        half = decode(blocks, gram).conj().T
        return (decode(blocks, half.real) + 1j * as_complex(decode(blocks, half.imag))).conj().T


def _refined_gram(
    kernel: Kernel, left: tuple[Block, ...], right: tuple[Block, ...], is_column: bool
) -> Array:
    operator, left, right = with_traced_responses((kernel.operator, left, right))
    kernel = eqx.tree_at(lambda kernel: kernel.operator, kernel, operator)
    return run_with_retries(
        default_cutoff(operator, left),
        lambda cutoff: _gram(kernel, left, right, cutoff, is_column),
        {Code.TRUNCATED: lambda cutoff, _: next_cutoff(cutoff)},
    )[0]


@functools.partial(jit_on_views, static_argnums=(3, 4))
def _gram(
    kernel: Kernel, left: tuple[Block, ...], right: tuple[Block, ...], cutoff: int, is_column: bool
) -> WithStatus[Array]:
    operator = kernel.operator
    variances = kernel.fourier(jnp.arange(cutoff + 1))
    matrix = jnp.block([[gram(operator, a, b, variances) for b in right] for a in left])
    code = first_failure(
        fail_unless((kernel.gamma2 > 0) | (not operator.null_frequencies), Code.BAD_PARAMETER),
        check_continuous(operator, right),
        fail_unless(
            truncation(operator, left, right, cutoff) <= default_tolerance(), Code.TRUNCATED
        ),
    )
    return WithStatus(nan_if_failed(matrix[:, 0] if is_column else matrix, code), code)
