"""The measurements ν of a function on the torus, as users give them."""

import abc
import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int

from .._api.running import run_with_retries
from .._api.status import messages_of
from .._fourier.grids import Shape
from .._inputs.batch import each_member
from .._inputs.callables import Wrapped
from .._inputs.clock import Clock
from .._inputs.known import is_known, jit_on_views, namespace
from .._inputs.numbers import as_numbers, owned, require
from .._jax.arrays import Leaf, complex_dtype, nan_unless, real_dtype
from .._jax.module import PublicModule, assemble
from .._jax.status import OK, Code, WithStatus, detach_if_failed, nan_if_failed
from .._jax.types import Numbers
from .._measurements.base import Rows
from ._arguments import as_function, as_points, traced, traced_response, without_nan
from ._band import Band
from ._forward.base import ForwardOperator
from ._forward.filtered import AfterFilter
from ._forward.fourier_samples import AtFrequencies
from ._forward.linear import OfImage
from ._forward.samples import AtPoints
from ._series import Coefficients, FourierSeries, series_of_image


class UnitMeasurements(Rows):
    """Measurements on the unit torus, with what is needed to read their data.

    Attributes:
        forward: Φ. A position that is not usable has been replaced by zero.
        points: The user's positions or frequencies, named `name`. A `Linear` has no columns.
        is_usable: Whether each row's position is finite, and resolved in this precision.
        shape: That of one channel of y.
    """

    forward: ForwardOperator
    points: Float[Leaf, "m d"]
    is_usable: Bool[Leaf, " m"]
    name: str = eqx.field(static=True)
    shape: Shape = eqx.field(static=True)
    has_real_data: bool = eqx.field(static=True)
    has_coils: bool = eqx.field(static=True, default=False)

    def __len__(self) -> int:
        return len(self.points)

    def rows_of(self, y: Inexact[Leaf, "..."]) -> Inexact[Leaf, "m ..."]:
        """y with a row for each measurement, and perhaps a column for each channel or coil."""
        if y.shape == self.shape:
            return y if self.has_coils else y.reshape(-1)
        if y.shape[:-1] == self.shape and not self.has_coils:
            return y.reshape(len(self), -1)
        channels = "" if self.has_coils else ", with any channels on a further axis"
        raise ValueError(f"y has shape {y.shape}, but the measurements have {self.shape}{channels}")

    def flattened(self, value: Numbers, name: str) -> Leaf:
        """An argument with a number for each row, as a vector if it has the shape of the data."""
        array = as_numbers(value, name)
        return array.reshape(-1) if array.shape == self.shape and not self.has_coils else array

    def fingerprints(self) -> Float[Leaf, " m"]:
        """A hash of each row's position."""
        return sum(
            (x / (i + 1) ** 0.5 for i, x in enumerate(self.points.T[1:], 1)), self.points[:, 0]
        )

    def check(self, is_active: Bool[Leaf, "..."]) -> Int[Leaf, ""]:
        """The status of the active positions, which `_require_usable` cannot check if traced."""
        if is_known(self.is_usable) and self.is_usable.all():
            return np.asarray(OK)
        xp = namespace(self, is_active)
        are_finite = xp.all(xp.isfinite(self.points).all(axis=1) | ~is_active)
        failure = xp.where(are_finite, Code.COARSE_POSITIONS.value, Code.NOT_FINITE.value)
        return xp.where(xp.all(self.is_usable | ~is_active), OK, failure)

    def _require_usable(self, is_active: Leaf | bool, remedy: str) -> None:
        xp = namespace(self.points, self.is_usable, is_active)
        if xp is np and not self.is_usable.all():
            holds = np.isfinite(self.points) | ~np.reshape(is_active, (-1, 1))
            require(holds, self.points, self.name, "it must be finite" + remedy)

    def _is_missing(self) -> Leaf:
        xp = namespace(self.points, self.is_usable)
        if xp is np and self.is_usable.all():
            return np.False_
        return xp.isnan(self.points).any(axis=1)


class Measurements(PublicModule):
    """Linear measurements ν. `measurements(f)` is ν(f), for a fit, a draw or a centred image."""

    def __call__(self, f: "FourierSeries | Numbers") -> Array:
        series = f if isinstance(f, FourierSeries) else series_of_image(f)
        if self._ndim not in (None, len(series.shape)):
            raise ValueError(
                f"f has {len(series.shape)} dimension(s), but the measurements {self._ndim}"
            )

        def of_member(f: FourierSeries) -> Array:
            coefficients = f._coefficients
            nu = self._on_unit_torus(f._clock, coefficients.band, True)
            measure = functools.partial(_measure, nu.forward, nu.is_usable)
            z, _ = run_with_retries(coefficients, measure, {}, messages_of("torus"))
            return z.reshape(nu.shape + z.shape[1 + nu.has_coils :])

        return each_member(of_member, series)

    @abc.abstractmethod
    def _on_unit_torus(self, clock: Clock, band: Band, is_y_real: bool) -> UnitMeasurements: ...

    @property
    def _ndim(self) -> int | None:
        """d, if the measurements tell it."""
        return None

    @property
    def _shape(self) -> Shape | None:
        """The shape of the image, if the measurements tell it."""
        return None

    @property
    def _is_pointwise(self) -> bool:
        return False


class Samples(Measurements):
    """The values f(x). A plain array of positions stands for these.

    Args:
        x: Positions, of shape `(M, d)`, in the unit of the period.

    Example:
        >>> js.torus.Samples([[0.0, 0.0]])(np.eye(3)).round(3).tolist()  # The centre pixel.
        [1.0]
    """

    x: Float[Leaf, "... d"]

    def __init__(self, x: Numbers):
        self.x = owned(as_points(x, "x"))

    def _on_unit_torus(self, clock: Clock, band: Band, is_y_real: bool) -> UnitMeasurements:
        phase, is_usable = without_nan(clock.phase_or_nan(self.x))
        is_real = band.is_real and is_y_real
        return UnitMeasurements(
            AtPoints(phase, is_real), self.x, is_usable, "x", (len(phase),), is_real
        )

    @property
    def _ndim(self) -> int:
        return self.x.shape[-1]

    @property
    def _is_pointwise(self) -> bool:
        return True


class FourierSamples(Measurements):
    """The mean over the pixels of s(x) f(x) exp(-j 2π k · x / period): the data of MRI.

    It is SigPy's operator divided by the square root of the number of pixels.

    Args:
        k: Any real frequencies, of shape `(M, d)`, in cycles per period.
        sensitivities: Each coil's s, of shape `(C, *shape)`. y is then `(M, C)`, for one image.

    Example:
        >>> measurements = js.torus.FourierSamples([[0.0, 0.0], [1.0, 0.0]])
        >>> abs(measurements(np.ones((8, 8)))).round(3).tolist()
        [1.0, 0.0]
    """

    k: Float[Leaf, "... d"]
    sensitivities: Complex[Leaf, "..."] | None

    def __init__(self, k: Numbers, sensitivities: Numbers | None = None):
        self.k = owned(as_points(k, "k"))
        if sensitivities is None:
            self.sensitivities = None
            return
        maps = as_numbers(sensitivities, "sensitivities", allow_complex=True)
        if maps.ndim != self.k.shape[1] + 1 or maps.size == 0:
            raise ValueError(
                f"sensitivities has shape {maps.shape}, but k has {self.k.shape[1]} column(s); "
                "give one image for each coil, with the coils on the first axis"
            )
        require(namespace(maps).isfinite(maps), maps, "sensitivities", "it must be finite")
        self.sensitivities = maps.astype(
            np.complex128 if isinstance(maps, np.ndarray) else complex_dtype()
        )

    def _on_unit_torus(self, clock: Clock, band: Band, is_y_real: bool) -> UnitMeasurements:
        maps, count = self.sensitivities, len(self.k)
        if maps is not None and maps.shape[1:] != band.shape:
            raise ValueError(
                f"the image has shape {band.shape}, but the sensitivities {maps.shape[1:]}"
            )
        lengths = np.array([band.shape], self.k.dtype)
        phase, is_usable = without_nan((-self.k / lengths).astype(real_dtype()))
        maps = None if maps is None else maps.astype(complex_dtype())
        forward = AtFrequencies(AtPoints(phase, False), maps, band.shape)
        shape = (count,) if maps is None else (count, len(maps))
        return UnitMeasurements(forward, self.k, is_usable, "k", shape, False, maps is not None)

    @property
    def _ndim(self) -> int:
        return self.k.shape[-1]

    @property
    def _shape(self) -> Shape | None:
        return None if self.sensitivities is None else self.sensitivities.shape[1:]


class Filtered(Measurements):
    """Any measurements of f after a convolution, such as a blur.

    Args:
        measurements: They are taken after the filter. Positions stand for samples.
        response: k -> the filter's gain, in `jax.numpy`, from floats of shape `(..., d)` to shape
            `(...)`. It may be an `eqx.Module`, whose arrays `js.learn` can train.

    Example:
        >>> mean = js.torus.Filtered([[0.0, 0.0]], lambda k: jnp.exp(-9.0 * (k**2).sum(-1)))
        >>> round(float(mean(np.eye(4))[0]), 3)
        0.25
    """

    measurements: Measurements
    response: Wrapped

    def __init__(
        self, measurements: "Measurements | Numbers", response: Callable[[Array], ArrayLike]
    ):
        self.measurements = jax.tree.map(owned, as_measurements(measurements))
        self.response = as_function(response, "response")

    def _on_unit_torus(self, clock: Clock, band: Band, is_y_real: bool) -> UnitMeasurements:
        inner, ndim = self.measurements._on_unit_torus(clock, band, is_y_real), len(band.shape)
        forward = AfterFilter(inner.forward, traced_response(self.response, ndim))
        return dataclasses.replace(inner, forward=forward)

    @property
    def _ndim(self) -> int | None:
        return self.measurements._ndim

    @property
    def _shape(self) -> Shape | None:
        return self.measurements._shape

    @property
    def _is_pointwise(self) -> bool:
        return self.measurements._is_pointwise


class Linear(Measurements):
    """Any linear function of the centred image, such as a mask or a tomographic projector.

    JAX derives its adjoint. y and the weights have the shape of its result.

    Args:
        function: From an image to an array of any shape, in `jax.numpy`. It may be an `eqx.Module`,
            whose arrays `js.learn` can train.

    Example:
        >>> js.torus.Linear(lambda image: image.sum(axis=0))(np.eye(2)).round(3).tolist()
        [1.0, 1.0]
    """

    function: Wrapped

    def __init__(self, function: Callable[[Array], ArrayLike]):
        self.function = as_function(function, "function")

    def _on_unit_torus(self, clock: Clock, band: Band, is_y_real: bool) -> UnitMeasurements:
        image = jax.ShapeDtypeStruct(band.shape, band.dtype)
        function, result = traced(self.function, image, "function")
        is_real = band.is_real and is_y_real and result.dtype.kind != "c"
        forward = OfImage(function, band.shape, band.is_real, is_real)
        no_points = np.zeros((result.size, 0))
        return UnitMeasurements(
            forward, no_points, np.ones(result.size, bool), "", result.shape, is_real
        )


@jit_on_views
def _measure(forward: ForwardOperator, is_usable: Leaf, series: Coefficients) -> WithStatus[Array]:
    code = forward.check(series.c.shape[1:])
    z = nan_unless(is_usable, series.map(detach_if_failed(forward, code)))
    return WithStatus(nan_if_failed(z, code), code)


def as_measurements(value: Measurements | Numbers) -> Measurements:
    if isinstance(value, Rows):
        raise ValueError(
            f"js.{type(value).__name__} measures the circle; take the measurements of js.torus"
        )
    # A fit keeps only the phases, so plain positions need no copy.
    return value if isinstance(value, Measurements) else assemble(Samples, x=as_points(value, "x"))
