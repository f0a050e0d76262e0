"""Refusing measurements that a known operator is too rough for."""

from .._inputs.known import is_known
from .._measurements.blocks import Block
from .._operators.algebra import Operator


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
