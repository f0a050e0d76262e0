"""How the state moves over a gap Δ: x ← F(Δ) x + noise of covariance Q(Δ).

Only |L̂|² matters, so L, whose leading coefficient is c, is replaced by a monic L̃ with the same
|c L̃|² and no very unstable root (`reflection.py`). Then L f = white noise reads
x′ = M x + e · noise, where M is the companion matrix of L̃, e picks the highest derivative, and the
noise has the intensity 1 / c². So F = exp(M Δ), and Q = intensity · ∫ exp(M s) e eᵀ exp(Mᵀ s) ds
from 0 to Δ.

The state is f and its first p - 1 derivatives, followed by any integrators. An integrator at
frequency 0 is one entry, ∫ f. One at frequency k is two, which after a whole period hold f's inner
products with √2 cos and √2 sin.
"""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._jax.arrays import as_real, epsilon, horner, matmul, real_dtype
from ..._jax.autodiff import through_while_loops
from ..._jax.control import scan, while_loop
from ..._jax.module import Record
from ..._operators.algebra import Polynomial, Power, cofactor
from ..._operators.base import null_harmonics
from ..._operators.polynomial import multiply_polynomials, null_factor
from .reflection import companion, reflected, root_bound
from .small import Algebra, Entry, Matrix, times

# The Taylor terms that are always summed, past the first nonzero one of each entry of Q. They are
# enough for the short gaps of a long signal.
_FIRST_TERMS = 6
# The terms that are enough for any gap after scaling, in float32 (4 bytes) and in float64.
_MAX_TERMS = {4: 12, 8: 20}

# The degree, and whether each integrator oscillates.
_Structure = tuple[int, tuple[bool, ...]]


class Dynamics(Record):
    """The stochastic differential equation L f = white noise, for a polynomial L in D.

    Attributes:
        monic: The coefficients of L̃, from the constant term up; None for a power of D.
        intensity: The variance of the white noise that drives it.
        frequencies: One for each integrator, with None for a plain integral.
    """

    degree: int = eqx.field(static=True)
    monic: Float[Array, " n"] | None
    intensity: Float[Array, ""]
    frequencies: tuple[Array | None, ...] = ()

    @staticmethod
    def of(operator: Polynomial) -> "Dynamics":
        factor = as_real(cofactor(operator))
        intensity = 1 / factor[-1] ** 2
        if isinstance(operator, Power):
            return Dynamics(operator.order, None, intensity)
        nulls = null_factor(null_harmonics(operator)).astype(real_dtype())
        monic = multiply_polynomials(reflected(factor / factor[-1]), jnp.asarray(nulls))
        return Dynamics(operator.order, as_real(monic), intensity)

    def integrating(self, *frequencies: Array | None) -> "Dynamics":
        """The dynamics with more integrators at the end of the state."""
        return Dynamics(self.degree, self.monic, self.intensity, self.frequencies + frequencies)

    def integrating_null_space(self, harmonics: tuple[int, ...]) -> "Dynamics":
        return self.integrating(*(as_real(k) if k else None for k in harmonics))

    @property
    def size(self) -> int:
        return self.degree + sum(1 if k is None else 2 for k in self.frequencies)

    @property
    def is_polynomial(self) -> bool:
        """Whether F and Q are polynomials in Δ."""
        return self.monic is None and all(k is None for k in self.frequencies)

    @property
    def fastest_rate(self) -> Float[Array, ""] | float:
        """About the largest |r| among the solutions exp(r t) of L f = 0."""
        return 0.0 if self.monic is None else root_bound(self.monic)

    def generator(self) -> Float[Array, "n n"]:
        """M in x′ = M x + noise."""
        return _generator(self._structure, self._parameters())

    def tabulate(self, gaps: Float[Array, "row *lanes"]) -> Array:
        """What `transition` needs for each row of gaps: the gaps themselves, or their F and Q."""
        if self.is_polynomial:
            return gaps
        exponentials = through_while_loops(functools.partial(_exponentials, self._structure))
        return exponentials(self._parameters(), gaps[:, None, None, None])

    def transition(self, algebra: Algebra, tabulated: Array) -> tuple[Matrix, Matrix]:
        """F and Q, from one row of `tabulate`."""
        if not self.is_polynomial:
            F, Q = algebra.from_array(tabulated[0]), algebra.from_array(tabulated[1])
            return F, Q * self.intensity
        # How many times each entry has integrated the noise.
        depth = [*range(self.degree, 0, -1)] + [self.degree + 1] * len(self.frequencies)
        power = functools.cache(lambda n: tabulated**n if n else 1)

        def entry_of_F(i: int, j: int) -> Entry:
            n = depth[i] - depth[j]
            if n <= 0:
                return int(i == j)
            return power(n) * (1 / math.factorial(n)) if n > 1 else power(1)

        @functools.cache
        def entry_of_Q(i: int, j: int) -> Entry:
            if i > j:
                return entry_of_Q(j, i)
            n = depth[i] + depth[j] - 1
            divisor = n * math.factorial(depth[i] - 1) * math.factorial(depth[j] - 1)
            return times(power(n), self.intensity / divisor)

        return algebra.matrix(entry_of_F), algebra.matrix(entry_of_Q)

    def over(self, algebra: Algebra, *gaps: Float[Array, "*g"]) -> list[tuple[Matrix, Matrix]]:
        """F and Q for each of a few arrays of gaps, from one call of `tabulate`."""
        tables = gaps if self.is_polynomial else self.tabulate(jnp.stack(gaps))
        return [self.transition(algebra, table) for table in tables]

    @property
    def _structure(self) -> _Structure:
        return self.degree, tuple(k is not None for k in self.frequencies)

    def _parameters(self) -> Float[Array, " p"]:
        """The lower coefficients of L̃, and then each oscillating integrator's angular rate."""
        lower = as_real(jnp.zeros(self.degree)) if self.monic is None else self.monic[:-1]
        return jnp.concatenate(
            [lower, *(2 * np.pi * k[None] for k in self.frequencies if k is not None)]
        )


def _generator(structure: _Structure, parameters: Array) -> Array:
    degree, oscillates = structure
    extra = len(oscillates) + sum(oscillates)
    matrix = jnp.pad(companion(jnp.append(parameters[:degree], as_real(1))), (0, extra))
    row, rates = degree, iter(parameters[degree:])
    for is_wave in oscillates:
        matrix = matrix.at[row, 0].set(2**0.5 if is_wave else 1.0)
        if is_wave:
            rate = next(rates)
            matrix = matrix.at[row, row + 1].set(rate).at[row + 1, row].set(-rate)
        row += 1 + is_wave
    return matrix


@jax.jit(static_argnums=0)
def _exponentials(
    structure: _Structure, parameters: Array, gaps: Float[Array, "row 1 1 1 *lanes"]
) -> Float[Array, "row 2 n n *lanes"]:
    """F and Q at unit intensity, by scaling and squaring of their Taylor series.

    Doubling a gap gives F² and F Q Fᵀ + Q. Unlike a Padé approximant, the series keeps the relative
    accuracy of tiny entries. A gap may be negative.
    """
    degree, generator = structure[0], _generator(structure, parameters)
    fastest = jnp.max(jnp.abs(jax.lax.stop_gradient(parameters[degree:])), initial=0)
    rate = 4 * jnp.maximum(root_bound(jnp.append(parameters[:degree], as_real(1))), fastest / 2)
    scaled = jnp.abs(jax.lax.stop_gradient(gaps)) * rate
    fraction, exponent = jnp.frexp(scaled)
    halvings = jnp.where((scaled > 1) & (exponent < 100), exponent, 0)
    step = gaps * rate / jnp.where(halvings > 0, scaled / jnp.where(halvings > 0, fraction, 1), 1)
    algebra = Algebra(len(generator), (len(gaps), *gaps.shape[4:]), is_packed=True)

    def double(state: tuple[Array, Array]) -> tuple[Array, Array]:
        count, table = state
        F, Q = (algebra.from_array(jnp.moveaxis(table[:, i], 0, 2)) for i in range(2))
        doubled = jnp.stack([(F @ F).array, (F @ Q @ F.T + Q).symmetric().array])
        return count + 1, jnp.where(count < halvings, jnp.moveaxis(doubled, 3, 0), table)

    start = jnp.zeros((), halvings.dtype), _taylor(generator, degree, rate, step)
    return while_loop(lambda state: state[0] < jnp.max(halvings), double, start)[1]


def _taylor(
    generator: Float[Array, "n n"], degree: int, rate: Array, step: Float[Array, "row 1 1 1 *lanes"]
) -> Float[Array, "row 2 n n *lanes"]:
    """F and Q over the gaps step / rate, by as many blocks of terms as the longest needs."""
    # The smallest entry of Q begins with the power 2 · degree - 1.
    length, scaled = 2 * degree - 1 + _FIRST_TERMS, generator / rate
    n_blocks = 1 + -(-(_MAX_TERMS[real_dtype().itemsize] - _FIRST_TERMS) // length)
    identity = as_real(jnp.eye(len(generator)))
    noise = jnp.diag(identity[degree - 1]) / rate

    def next_terms(terms: Array, n: Array) -> tuple[Array, Array]:
        F, Q = matmul(scaled[None], terms)
        return jnp.stack([F, jnp.where(n == 1, noise, Q + Q.T)]) / n, terms

    first = jnp.stack([identity, jnp.zeros_like(identity)])
    series = scan(next_terms, first, as_real(jnp.arange(1, n_blocks * length + 1)))[1]
    series = series.reshape(n_blocks, length, 1, *first.shape, *(1,) * (step.ndim - 4))

    def block(index: Array | int) -> Array:
        return horner(list(series[index]), step)

    def add_block(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, power, total = state
        power *= step**length
        return index + 1, power, total + power * block(index)

    n_terms = _FIRST_TERMS + length * np.arange(n_blocks - 1)
    # n terms are enough for the steps with stepⁿ / n! below ε / 8.
    longest_steps = np.array([(epsilon() / 8 * math.factorial(n)) ** (1 / n) for n in n_terms])
    longest = jnp.max(jnp.where(jnp.isnan(step), 0, jnp.abs(jax.lax.stop_gradient(step))))
    needed = 1 + jnp.sum(longest > as_real(longest_steps), dtype=np.int32)
    start = jnp.ones((), np.int32), jnp.ones_like(step), block(0)
    return while_loop(lambda state: state[0] < needed, add_block, start)[2]
