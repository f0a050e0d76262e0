"""Forward operators Φ, from Fourier coefficients to data, and their normal operators ΦᴴWΦ."""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from ..._fourier.grids import Shape
from ..._jax.arrays import as_complex
from ..._jax.module import Record
from ..._jax.status import OK, StatusCode
from .._band import Band


class NormalProduct(Record):
    """The product with ΦᴴWΦ, on one band."""

    @abc.abstractmethod
    def __call__(self, c: Complex[Array, "*k"]) -> Complex[Array, "*k"]: ...

    def of_unknowns(self, band: Band, u: Inexact[Array, "*k"]) -> Inexact[Array, "*k"]:
        return band.from_fourier(self(band.to_fourier(u)))


class NormalOperator(NormalProduct):
    """ΦᴴWΦ, with the parts of it that a preconditioner needs."""

    @abc.abstractmethod
    def diagonal(self, modes: Shape) -> Float[Array, "..."]:
        """The diagonal, roughly, for a preconditioner."""

    def entries(self, k: np.ndarray, modes: Shape) -> Complex[Array, "n n"] | None:
        """The rows and columns of these frequencies, if they can be looked up."""
        return None

    def within(self, modes: Shape) -> "NormalOperator":
        """The same on a narrower band. Only that of samples, filtered or not, has one."""
        raise NotImplementedError

    def submatrix(self, band: Band, k: np.ndarray) -> Inexact[Array, "n n"]:
        """The rows and columns of these unknowns. The k ascend; a real f needs each -k too."""
        if (entries := self.entries(k, band.modes)) is not None:
            return band.matrix_from_fourier(entries)
        rows = flat_index(k, band.modes)

        def column(index: Array) -> Array:
            unit = (jnp.arange(band.size, dtype=np.int32) == index).astype(band.dtype)
            return self.of_unknowns(band, unit.reshape(band.modes)).reshape(-1)[rows]

        return jax.lax.map(column, rows).T


class ForwardOperator(Record):
    """Φ. Its results have a row for each measurement, and perhaps a column for each coil."""

    @abc.abstractmethod
    def __call__(self, c: Complex[Array, "..."]) -> Inexact[Array, "m ..."]: ...

    @abc.abstractmethod
    def adjoint(self, z: Inexact[Array, "m ..."], modes: Shape) -> Complex[Array, "..."]: ...

    @abc.abstractmethod
    def normal(self, weights: Float[Array, " m"], modes: Shape) -> NormalOperator:
        """ΦᴴWΦ."""

    def with_shell(
        self, weights: Float[Array, " m"], z: Inexact[Array, " m"], band: Band
    ) -> tuple[NormalOperator, Complex[Array, "..."]]:
        """ΦᴴWΦ and Φᴴ z on the doubled band. Only samples, filtered or not, have them.

        The entries between two modes outside `band` are not needed, and so are not right.
        """
        raise NotImplementedError

    def check(self, modes: Shape) -> StatusCode:
        """Whether what was traced, or is a user's function, is as it must be."""
        return OK

    @property
    def takes_real_signals(self) -> bool:
        """Whether it relies on c₋ₖ being the conjugate of c_k."""
        return False

    @property
    def is_pointwise(self) -> bool:
        """Whether these are samples, filtered or not, whose ΦᴴWΦ is Toeplitz in any band."""
        return False

    @property
    def is_near_diagonal(self) -> bool:
        """Whether ΦᴴWΦ couples only neighbouring modes, as for Fourier samples."""
        return False

    @abc.abstractmethod
    def largest_array(self, band: Band) -> int:
        """The real numbers in the largest array of a fit, apart from those of the data."""

    def of_constant(self, ndim: int) -> Inexact[Array, "..."]:
        """Φ applied to f = 1. It is one number if that is the same in all rows."""
        return self(as_complex(np.ones((1,) * ndim)))

    def thinned_points(self, stride: int) -> Float[Array, "m d"]:
        """The phases of some rows. Only samples, filtered or not, have them."""
        raise NotImplementedError


def flat_index(k: np.ndarray, modes: Shape) -> np.ndarray:
    return np.asarray(np.ravel_multi_index(tuple((k + np.array(modes) // 2).T), modes), np.int32)
