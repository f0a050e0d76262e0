"""The warning that known data contradict the model, or that something had to be assumed."""

import inspect
import warnings


class DataWarning(UserWarning):
    """The data plainly contradict the model, or a fit had to assume something about them.

    Data that `jit` or `vmap` is tracing are not looked at, and draw no warning.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=js.DataWarning):
        ...     fit = js.smooth(2 * [0.1, 0.3, 0.5, 0.8], 2 * [0.93, 1.27, 0.11, -1.42], period=1)
    """


def warn(message: str) -> None:
    """Warns from the user's own line, however deep in the library this is called."""
    package, frame, level = __name__.partition(".")[0], inspect.currentframe(), 1
    outermost = level
    while frame is not None:
        if frame.f_globals.get("__name__", "").partition(".")[0] == package:
            outermost = level
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=outermost + 1)
