"""Whether measurements are continuous on an operator's space (Proposition 3, and beyond it)."""

from typing import Any

from .._core.arrays import as_real, is_known
from .._core.status import Code, first_failure, unless
from .._measurements.blocks import Block
from .._operators.base import Operator


def require_continuous(operator: Operator, blocks: tuple[Block, ...]) -> None:
    """Raises if known orders show that a measurement has infinite variance."""
    for block in blocks:
        if block.order is not None and not block.filters:
            require_order(operator, block.order)


def require_order(operator: Operator, order: int) -> None:
    if is_known(operator.order) and not operator.order > order + 0.5:
        what = {-1: "averages", 0: "point samples"}.get(order, f"samples of derivative {order}")
        raise ValueError(
            f"operator has order {float(operator.order):g}, but {what} need an order above "
            f"{order + 0.5:g}; use a smoother operator, Averages or FourierSamples"
        )


def check_continuous(operator: Operator, blocks: tuple[Block, ...]) -> Any:
    """The same as a status code, for traced orders and for filters."""
    orders = [
        block.order + sum(as_real(f.order) for f in block.filters)
        for block in blocks
        if block.order is not None
    ]
    is_valid = [f._is_valid() for f in (operator, *(f for block in blocks for f in block.filters))]
    return first_failure(
        *(unless(holds, Code.BAD_OPERATOR) for holds in is_valid),
        *(unless(as_real(operator.order) > order + 0.5, Code.TOO_ROUGH) for order in orders),
    )
