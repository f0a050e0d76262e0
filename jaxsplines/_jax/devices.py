"""The kind of device on which a program will run, as far as tracing can tell."""

import jax


def default_platform() -> str:
    device = jax.default_device.value
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def runs_long_loops_well() -> bool:
    """On a CPU, JAX 0.12 makes a whole loop one kernel. Else each trip takes microseconds."""
    return jax.__version_info__ >= (0, 12) and default_platform() == "cpu"
