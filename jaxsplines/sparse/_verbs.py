"""`representer` and `smooth`: from the user's data to the compiled program, and back.

1. `_data/` checks the data. `_prepare.py` scales and pads them, and has `_atoms.py` tabulate the
   Green's function, unless the knots lie at the samples.
2. `_program.py` minimises by `_at_samples.py` or `_anywhere.py`, for one λ or along `_path.py`.
3. `_result.py` evaluates the spline.
"""

from .._api.queries import trim
from .._api.running import run_with_retries
from .._api.solver_choice import require_continuous
from .._api.status import Status, messages_of
from .._data.reader import BY_WEIGHT_OR_NAN, Data, read
from .._data.scaling import multiply_by_unit
from .._data.suspect_rows import fingerprints, without_copies
from .._inputs.clock import Clock, Period
from .._inputs.numbers import as_count, as_positive
from .._inputs.placement import keeps_device
from .._jax.arrays import Leaf
from .._jax.module import assemble
from .._jax.status import Code
from .._jax.types import Numbers, Scalar, Times
from .._measurements.base import Measurements, kinds_of_times
from .._measurements.combined import as_measurements
from .._measurements.local import Samples
from .._operators.algebra import D, Operator, Polynomial, as_polynomial, require_operator
from ._prepare import inputs_for
from ._program import fit
from ._result import SparseSpline


@keeps_device
def representer(
    operator: Operator,
    measurements: Measurements | Times,
    y: Numbers,
    *,
    lam: Scalar,
    weights: Numbers | None = None,
    period: Period = 1.0,
    max_knots: int = 64,
) -> SparseSpline:
    """A periodic f that minimises Σ w |y - ν(f)|² + λ ‖Lf‖_M, the sum of its absolute jumps.

    It is a spline that chooses its own knots. With samples, D gives steps midway between two of
    them, and D² a broken line that bends at them; both take linear time a step. Otherwise the knots
    lie anywhere on the circle.

    Args:
        operator: L, a polynomial in D. It acts on the phase `t / period`.
        measurements: ν, or the positions of samples.
        y: The data, of shape `(M,)`.
        lam: λ > 0.
        weights: w, one for each measurement. Zero removes a measurement, whatever it holds.
        period: In the unit of the positions.
        max_knots: The number of slots for knots. If the input is known, it is doubled until it
            suffices. D and D² with samples have a slot for each sample instead.

    Raises:
        ValueError: For bad input that is known, or a fit that cannot be certified. Traced input
            gives `ok == False` instead.

    Example:
        >>> t = np.arange(40) / 40
        >>> blurred = js.Filtered(t, lambda k: jnp.exp(-0.02 * k**2))
        >>> y = blurred(js.l_spline(js.D, [0.31, 0.72], [1.0, -1.0]))
        >>> f = js.sparse.representer(js.D, blurred, y, lam=0.01)
        >>> [round(float(knot), 2) for knot in f.knots[: f.n_knots]]
        [0.31, 0.72]
    """
    require_operator(operator)
    nu, clock = as_measurements(measurements), Clock.of(period)
    data = read(nu, y, weights, takes_channels=False)
    return _fit(operator, data, clock, as_positive(lam, "lam"), max_knots, measurements)


@keeps_device
def smooth(
    t: Measurements | Times,
    y: Numbers,
    period: Period,
    *,
    weights: Numbers | None = None,
    operator: Operator = D,
    lam: Scalar | None = None,
    max_knots: int = 64,
) -> SparseSpline:
    """`js.sparse.representer`, with λ found by generalised cross-validation.

    Args:
        t: Positions, which may be dates, or any measurements. NaN means missing.
        y: The data, of shape `(M,)`. NaN means missing.
        period: In the unit of t, or a timedelta for dates.
        weights: Relative precisions. Zero removes a point.
        operator: L, a polynomial in D. The default gives steps, and `js.D**2` a broken line.
        lam: λ, if it is not to be searched for.
        max_knots: As for `js.sparse.representer`.

    Warns:
        DataWarning: For copied rows, which would look like data without noise.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> hours = rng.uniform(0, 240, 500)
        >>> y = 1.0 * (hours % 24 > 8) + 0.1 * rng.normal(size=500)
        >>> f = js.sparse.smooth(hours, y, period=24)
        >>> round(float(f(9.0) - f(7.0)), 1)
        1.0
    """
    require_operator(operator)
    nu, clock = as_measurements(t), Clock.of(period)
    data = read(nu, y, weights, missing=BY_WEIGHT_OR_NAN, takes_channels=False)
    return _fit(
        operator, data, clock, None if lam is None else as_positive(lam, "lam"), max_knots, t
    )


def _fit(
    operator: Operator,
    data: Data,
    clock: Clock,
    lam: Leaf | None,
    max_knots: object,
    user_measurements: object,
) -> SparseSpline:
    """The fit to checked data. The measurements as the user gave them may have a unit."""
    polynomial, max_knots = _as_polynomial(operator), as_count(max_knots, "max_knots", 1)
    if data.y.ndim > 1:
        raise ValueError(
            f"y has shape {data.y.shape}, but a sparse fit takes one channel; use jax.vmap for more"
        )
    blocks = data.blocks(clock)
    require_continuous(polynomial, blocks)
    if lam is None:
        data = without_copies(data, "give js.sparse.smooth a lam", fingerprints(blocks))
    inputs, weight_unit = inputs_for(polynomial, blocks, data, clock, lam)

    def with_more_knots(max_knots: int, _: object) -> int:
        return 2 * max_knots

    outputs, _ = run_with_retries(
        max_knots if inputs.greens else 0,
        lambda max_knots: fit(inputs, max_knots),
        {Code.TOO_MANY_KNOTS: with_more_knots},
        messages_of("sparse"),
    )
    count, nu = len(data.y), data.measurements
    n_slots = len(outputs.jumps) if inputs.greens else count
    clock = clock.for_fit(
        kinds_of_times(nu), user_measurements, nu.t if isinstance(nu, Samples) else None
    )
    found_lam = multiply_by_unit(multiply_by_unit(outputs.lam, inputs.unit), weight_unit)
    return assemble(
        SparseSpline,
        knots=trim(outputs.knots, n_slots),
        jumps=trim(outputs.jumps, n_slots),
        n_knots=outputs.n_knots,
        null_coefficients=outputs.null_coefficients,
        fitted=trim(outputs.fitted, count),
        lam=found_lam if lam is None else lam,
        gap=multiply_by_unit(multiply_by_unit(outputs.gap, inputs.unit, 2), weight_unit),
        status=assemble(Status, code=outputs.code, _verb="sparse"),
        _operator=operator,
        _clock=clock,
        _phases=trim(outputs.phases, n_slots),
        _certificate=outputs.certificate,
        _piecewise=outputs.piecewise,
        _n_active=outputs.n_active,
    )


def _as_polynomial(operator: Operator) -> Polynomial:
    if (polynomial := as_polynomial(operator)) is None:
        raise ValueError(
            f"operator is {operator}, but a sparse fit needs a polynomial in D, such as js.D**2, "
            "js.Harmonic([0, 1]) or js.Matern(2, rate) with an int for its order"
        )
    return polynomial
