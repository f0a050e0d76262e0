"""Sums of many terms in float32."""

import jax
import numpy as np
import pytest

from jaxsplines._jax.reductions import total


@pytest.mark.quick
def test_rounding_errors_of_equal_terms_do_not_accumulate(float32):
    for term in (8.3917, -np.inf):
        terms = np.full(4000, term, np.float32)
        np.testing.assert_allclose(jax.jit(total)(terms), 4000 * float(terms[0]), rtol=2e-7)
