"""Labels from the names of a user's columns, read without importing pandas or Arrow."""

from typing import TYPE_CHECKING, Any
from weakref import WeakSet

from .._inputs.units import unit_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# The lines labelled with the names of columns, kept so that a later legend includes them.
_NAMED_LINES: "WeakSet[Line2D]" = WeakSet()


def as_text(name: str | None) -> dict[str, Any]:
    """The options that make Matplotlib draw a name as it is, and not as mathematics.

    Math parsing is off only for a name with `$`, since the setting outlasts a change of the label.
    """
    return {"parse_math": "$" not in (name or ""), "usetex": False}


def name_of(values: Any) -> str | None:
    """The name of a single column, and its unit."""
    names = column_names(values)
    if names:
        return names[0] if len(names) == 1 else None
    name, unit = getattr(values, "name", None), unit_of(values)
    name, unit = name if isinstance(name, str) else "", "" if unit is None else str(unit)
    return f"{name} ({unit})" if name and unit else name or unit or None


def column_names(table: Any) -> list[str]:
    """The names of a table's columns, or none if they are only numbered."""
    is_arrow = hasattr(type(table), "column_names")  # Its `columns` are the data.
    columns = list(table.column_names if is_arrow else getattr(table, "columns", ()))
    if columns == list(range(len(columns))):
        return []
    return [", ".join(map(str, c)) if isinstance(c, tuple) else str(c) for c in columns]


def line_labels(names: list[str], label: str | None, count: int) -> list[str | None]:
    """A label for each channel's line. Without column names, only the first line has one."""
    if len(names) < 2:
        return [label, *[None] * (count - 1)]
    return [name if label is None else f"{label}: {name}" for name in names]


def draw_legend(ax: "Axes", lines: "list[Line2D]") -> None:
    """A legend of the axes, in which the names of these lines, and of earlier fits, are text."""
    _NAMED_LINES.update(lines)
    named = [line for line in ax.lines if line in _NAMED_LINES]
    others = [handle for handle in ax.get_legend_handles_labels()[0] if handle not in named]
    # Matplotlib drops a label that starts with `_`, so the names go in afterwards.
    labels = [str(handle.get_label()) for handle in others] + ["placeholder"] * len(named)
    legend = ax.legend(others + named, labels)
    for text, line in zip(legend.get_texts()[len(others) :], named, strict=True):
        text.set(text=line.get_label(), **as_text(str(line.get_label())))
