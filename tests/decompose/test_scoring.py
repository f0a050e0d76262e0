"""Fisher scoring and its limit on the trend, on a deviance whose optimum is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsplines._decompose.model.interface import TREND
from jaxsplines._decompose.search.deviances import Deviance, Scored
from jaxsplines._decompose.search.optimum import optimum
from jaxsplines._decompose.search.scoring import SLOW_TREND, Region
from jaxsplines._jax.status import OK


class Bowl(Deviance):
    """Quadratic in the logs, and least at `centre`. Each part has about 100 degrees of freedom."""

    centre: jax.Array

    def __call__(self, parameters):
        offset = jnp.log(parameters / self.centre)
        traces, quadratic_forms = 100 + offset, 100 - offset
        return Scored(
            parameters, offset @ offset, traces, quadratic_forms, 2 * jnp.eye(5), None, OK
        )

    def coarsened(self):
        return None


@jax.jit
def search(best_scale, is_trend_limited):
    """The trend's scale, its derivative in the best one, and the flag, from `SLOW_TREND`."""
    ones = jnp.ones(5)
    region = Region(
        start=ones.at[TREND].set(SLOW_TREND),
        second_start=ones,
        is_warm=jnp.asarray(True),
        is_trend_limited=is_trend_limited,
        low=1e-9 * ones,
        high=1e9 * ones,
        is_free=ones > 0,
        max_trend_dof=jnp.asarray(30.0),
        tolerance=jnp.asarray(1e-9),
        rounding=jnp.asarray(1e-12),
        stated_noise=jnp.asarray(0.0),
    )

    def scale_at(best_scale):
        best = optimum(Bowl(None, (2 * ones).at[TREND].set(best_scale)), region, True)
        return best.scored.parameters[TREND], best.is_trend_limited

    return jax.jvp(scale_at, (best_scale,), (1.0,), has_aux=True)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("best_scale", "was_limited", "wanted"),
    [
        (50.0, False, (50, 1, False)),
        (SLOW_TREND, False, (SLOW_TREND, 1, False)),
        (1e7, False, (SLOW_TREND, 0, True)),
        (50.0, True, (SLOW_TREND, 0, True)),
    ],
)
def test_a_trend_is_limited_if_it_runs_away_or_was_limited_before(best_scale, was_limited, wanted):
    np.testing.assert_allclose(search(best_scale, was_limited), wanted, rtol=1e-4)
