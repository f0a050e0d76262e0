"""The kind of device on which a program will run, as far as tracing can tell."""

import jax


def default_platform() -> str:
    """The platform, such as "cpu" or "gpu", of the device that JAX would use now."""
    device = jax.default_device.value
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def runs_long_loops_well() -> bool:
    """Whether a loop of many small iterations is cheap.

    On a CPU, JAX 0.12 compiles the whole loop into one kernel. With an older JAX, or on another
    device, each iteration costs microseconds of overhead.
    """
    return jax.__version_info__ >= (0, 12) and default_platform() == "cpu"
