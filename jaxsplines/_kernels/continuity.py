"""Whether measurements are continuous on an operator's space, which extends Proposition 3."""

from .._jax.arrays import as_real
from .._jax.status import Code, StatusCode, fail_unless, first_failure
from .._measurements.blocks import Block
from .._operators.algebra import Operator
from .._operators.base import has_valid_parameters
from .._operators.nulls import has_true_null_space


def check_continuous(operator: Operator, blocks: tuple[Block, ...]) -> StatusCode:
    """A status code that says whether the operator is valid, and smooth enough for the blocks."""
    is_valid = [
        has_valid_parameters(f) for f in (operator, *(f for block in blocks for f in block.filters))
    ]
    return first_failure(
        *(fail_unless(holds, Code.BAD_OPERATOR) for holds in is_valid),
        fail_unless(has_true_null_space(operator), Code.BAD_OPERATOR),
        check_orders(operator, blocks),
    )


def check_orders(operator: Operator, blocks: tuple[Block, ...]) -> StatusCode:
    """A measurement of order n has a finite variance if the operator's order exceeds n + 1/2."""
    orders = [
        block.order + sum(as_real(f.order) for f in block.filters)
        for block in blocks
        if block.order is not None
    ]
    return first_failure(
        *(fail_unless(as_real(operator.order) > order + 0.5, Code.TOO_ROUGH) for order in orders)
    )
