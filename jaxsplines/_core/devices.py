"""The kind of device on which a program will run, as far as tracing can tell."""

import jax


def default_platform() -> str:
    device = jax.default_device.value
    return jax.default_backend() if device is None else getattr(device, "platform", device)
