"""Fields and MRI on the torus, beside mgcv, tinygp, FINUFFT, SigPy and unrolled iterations."""

import bisect
import functools

import jax
import jax.numpy as jnp
import numpy as np
import peers
from harness import (
    alone,
    check,
    extra_memory,
    faster,
    is_installed,
    race,
    row,
    skip,
    working_memory,
)

from jaxsplines import torus
from jaxsplines._fourier import gridding

# Iterations stop at a tolerance, so that two devices may differ by this much.
_DEVICE_TOLERANCE = 5e-3


def field(x):
    a, b = 2 * np.pi * x[:, 0], 2 * np.pi * x[:, -1]
    return np.sin(a + 2 * np.cos(b)) + 2 * np.exp(6 * (np.cos(a - 2) + np.cos(b - 2.3) - 2))


def scattered(count, ndim=2):
    rng = np.random.default_rng(0)
    x = rng.random((count, ndim))
    return x, field(x) + 0.1 * rng.normal(size=count)


def rms(difference):
    return np.sqrt(np.mean(np.abs(difference) ** 2))


def smoothing_a_field():
    for count in (100_000, 1_000_000):
        x, y = scattered(count)
        rivals = [functools.partial(peers.mgcv_on_torus, x, y)] if is_installed("mgcv") else []
        first, warm, (fitted, *theirs) = race(
            lambda x=x, y=y: torus.smooth(x, y, 1.0).fitted,
            *rivals,
            cpu_tolerance=_DEVICE_TOLERANCE,
        )
        what = f"`torus.smooth` of {count:,} points"
        assert rms(fitted - field(x)) < 0.02
        if not theirs:
            alone(what, first[0], warm[0])
            continue
        faster(f"{what}, beside mgcv's `bam`", first, warm, at_least=5)
        errors = rms(fitted - field(x)), rms(theirs[0] - field(x))
        row("its error", errors[0] / errors[1], "× mgcv's", at_most=1)


def field_against_tinygp():
    """Both fit one model, whose correlation is too short to reach around the torus."""
    from tinygp import GaussianProcess, kernels

    class WrappedDistance(kernels.Distance):
        def distance(self, a, b):
            return jnp.sqrt(jnp.sum((a - b - jnp.round(a - b)) ** 2))

    (x, y), length, rate = scattered(4000), 0.09, 25.0
    queries = np.random.default_rng(1).random((1000, 2))
    gaussian = torus.Multiplier(lambda k: jnp.exp((np.pi * length) ** 2 * (k**2).sum(-1)))
    smooth = torus.GaussianBridge(gaussian, scale=2 * np.pi * length**2)
    rough = torus.GaussianBridge(torus.Matern(2.5, rate), scale=6 * np.pi * rate**3)
    for name, prior, kernel, target in [
        ("Gaussian", smooth, kernels.ExpSquared(length, WrappedDistance()), 30),
        ("rough Matérn", rough, kernels.Matern32(3**0.5 / rate, WrappedDistance()), 1),
    ]:

        def ours(prior=prior):
            return torus.mmse(prior, x, y, noise_variance=0.01)(queries)

        @jax.jit
        def theirs(x, y, kernel=kernel):
            return GaussianProcess(kernel, x, diag=0.01).predict(y, queries)

        first, warm, values = race(
            ours, lambda theirs=theirs: theirs(x, y), cpu_tolerance=_DEVICE_TOLERANCE
        )
        check(*values, 0.01)
        faster(f"4,000 points with a {name} kernel, beside tinygp", first, warm, at_least=target)


def phantom(n):
    """Overlapping ellipses with a smooth phase, and four coils around them."""
    u, v = np.meshgrid(*2 * [np.linspace(-1, 1, n, endpoint=False)], indexing="ij")
    ellipses = [(1, 0, 0, 0.9, 0.7), (-0.7, 0, 0, 0.84, 0.65), (0.4, -0.3, 0.2, 0.25, 0.15)]
    ellipses += [(-0.2, 0.1, -0.25, 0.4, 0.12), (0.5, 0.55, 0.1, 0.06, 0.06)]
    image = sum(h * (((u - a) / p) ** 2 + ((v - b) / q) ** 2 < 1) for h, a, b, p, q in ellipses)
    places = np.exp(0.5j * np.pi * np.arange(4))[:, None, None]
    coils = places * np.exp(-(abs(u + 1j * v - places) ** 2) / 2 + 1j * (u * places.real))
    return image * np.exp(1j * u * v), coils / np.linalg.norm(coils, axis=0)


def spokes(n, count):
    angles, radii = np.pi * np.arange(count) / count, (np.arange(2 * n) - n + 0.5) / 2
    return (np.stack([np.cos(angles), np.sin(angles)], -1)[:, None] * radii[:, None]).reshape(-1, 2)


def first_state(b):
    return 0 * b, b, b, (abs(b) ** 2).sum()


def cg_step(product, state):
    """One step of plain conjugate gradients, for NumPy or JAX."""
    u, residual, direction, energy = state
    image = product(direction)
    length = energy / (direction.conj() * image).real.sum()
    residual = residual - length * image
    new_energy = (residual.conj() * residual).real.sum()
    return u + length * direction, residual, residual + new_energy / energy * direction, new_energy


def toeplitz_cg(k, coils, y, lam, n_steps):
    """Conjugate gradients on a Toeplitz embedding, written by hand in JAX.

    JAX has no non-uniform FFT, so it uses ours.
    """
    n, maps = coils.shape[-1], jnp.asarray(coils)
    phase = -k / n
    spread = jax.lax.map(lambda y: gridding.sums(phase, y, (n, n)), y.T)
    moments = gridding.sums(phase, jnp.ones(len(k)), (2 * n - 1, 2 * n - 1))
    transfer = jnp.fft.fft2(jnp.fft.ifftshift(jnp.pad(moments, (1, 0)))).real / n**2

    def product(u):
        blurred = jnp.fft.ifft2(transfer * jnp.fft.fft2(maps * u, (2 * n, 2 * n)))
        return (maps.conj() * blurred[:, :n, :n]).sum(axis=0) + lam * u

    start = first_state((maps.conj() * spread).sum(axis=0))
    return jax.lax.fori_loop(0, n_steps, lambda _, state: cg_step(product, state), start)[0]


def radial_mri():
    """The peers stop at their first step within 0.1 % of the minimiser, as we must be."""
    n, lam = 256, 0.1
    (image, coils), k = phantom(n), spokes(n, 200)
    y = np.asarray(torus.FourierSamples(k, coils)(image))
    y = y + 2e-5 * np.random.default_rng(0).normal(size=(*y.shape, 2)) @ [1, 1j]

    def ours():
        measurements = torus.FourierSamples(k, coils)
        return torus.representer(torus.Laplacian(0), measurements, y, lam=lam).image()

    exact = np.asarray(ours())
    k, coils, y = k.astype(np.float32), coils.astype(np.complex64), y.astype(np.complex64)

    def on_finufft(n_steps):
        import finufft

        plan = finufft.Plan(2, (n, n), len(coils), eps=2e-5, isign=-1, dtype="complex64")
        plan.setpts(*np.ascontiguousarray(2 * np.pi / n * k.T))

        def adjoint(z):
            return (coils.conj() * plan.execute_adjoint(z)).sum(axis=0)

        def product(u):
            return adjoint(plan.execute(coils * u)) / n**2 + lam * u

        state = first_state(adjoint(np.ascontiguousarray(y.T)))
        for _ in range(n_steps):
            state = cg_step(product, state)
        return state[0]

    def sense(n_steps):
        import sigpy.mri

        options = {"lamda": lam, "coord": k, "max_iter": n_steps, "show_pbar": False}
        return sigpy.mri.app.SenseRecon(n * y.T, coils, **options).run()

    with jax.enable_x64(False):
        in_jax = functools.partial(jax.jit(toeplitz_cg), k, coils, y, lam)
        n_steps = bisect.bisect(
            range(256), False, key=lambda count: rms(in_jax(count) - exact) <= 1e-3 * rms(exact)
        )
        for name, package, peer, target in [
            ("conjugate gradients by hand in JAX", "jax", in_jax, 1),
            ("conjugate gradients on FINUFFT", "finufft", on_finufft, 2),
            ("SigPy's `SenseRecon`", "sigpy", sense, 8),
        ]:
            what = f"radial MRI, beside {name}"
            if not is_installed(package):
                skip(what, package)
                continue
            first, warm, images = race(
                ours, lambda p=peer: p(n_steps), cpu_tolerance=_DEVICE_TOLERANCE
            )
            assert rms(images[0] - exact) < 1e-3 * rms(exact)
            assert rms(images[1] - exact) < 2e-3 * rms(exact)
            faster(what, first, warm, at_least=target)


def trajectory_gradient():
    """The peer differentiates through 50 steps of conjugate gradients."""
    n, lam = 128, 0.3
    (image, coils), k = phantom(n), spokes(n, 32)

    def ours(k, image):
        measurements = torus.FourierSamples(k, coils)
        fit = torus.representer(torus.Laplacian(0), measurements, measurements(image), lam=lam)
        return jnp.mean(abs(fit.image() - image) ** 2)

    def unrolled(k, image):
        y = torus.FourierSamples(k, coils)(image)
        return jnp.mean(abs(toeplitz_cg(k, coils, y, lam, 50) - image) ** 2)

    with jax.enable_x64(False):
        arguments = jnp.asarray(k), jnp.asarray(image)
        programs = [jax.jit(jax.grad(f)) for f in (ours, unrolled)]
        jobs = (functools.partial(program, *arguments) for program in programs)
        first, warm, gradients = race(*jobs, cpu_tolerance=4 * _DEVICE_TOLERANCE)
        compiled = [program.lower(*arguments).compile() for program in programs]
    with jax.enable_x64(True):
        exact = jax.jit(jax.grad(ours))(k, image)
    assert all(rms(gradient - exact) < 3e-3 * rms(exact) for gradient in gradients)
    faster("a trajectory's gradient, beside 50 unrolled steps", first, warm, at_least=1.3)
    sizes = [working_memory(program) for program in compiled]
    detail = " against ".join(f"{size / 1e6:.0f} MB" for size in sizes)
    row("its memory", sizes[0] / sizes[1], "× the peer's", at_most=0.2, detail=detail)


def memory_of_fit(count, shape):
    setup = f"from torus import scattered\nx, y = scattered({count}, {len(shape)})"
    work = f"js.torus.representer(js.torus.Laplacian(), x, y, lam=1e-3, shape={shape})"
    return extra_memory(setup, work)


def torus_sizes():
    """A fit of 1,000 points in a small band shows what the compiler takes."""
    of_compiler = memory_of_fit(1000, (31, 31))
    memory = memory_of_fit(1_000_000, (128, 128)) - of_compiler
    detail = f"and {of_compiler / 1e6:.0f} MB to compile"
    row("memory for 1e6 points and 128² modes", memory / 1e6, " MB", at_most=200, detail=detail)
    memory = memory_of_fit(1_000_000, (64, 64, 64)) - of_compiler
    x, y = scattered(1_000_000, 3)

    def fit():
        return torus.representer(torus.Laplacian(), x, y, lam=1e-3, shape=(64, 64, 64))(x[:1000])

    (first,), (warm,), (values,) = race(fit, cpu_tolerance=_DEVICE_TOLERANCE)
    assert rms(values - field(x[:1000])) < 0.05
    alone("1e6 points and 64³ modes, and 1,000 values", first, warm, f"{memory / 1e6:.0f} MB; ")


def torus_coverage():
    """Fields from a Matérn prior, sampled outside a hole. λ, the order and the noise are found."""
    prior, rng, shares = (
        torus.GaussianBridge(torus.Matern(3, 6.0), scale=1e4),
        np.random.default_rng(0),
        [],
    )
    for seed in range(100):
        f, x = prior.sample(jax.random.key(seed), (127, 127)), rng.random((3000, 2))
        x = x[((x - 0.5) ** 2).sum(axis=1) > 0.15**2][:2000]
        fit = torus.smooth(x, f(x) + 0.1 * rng.normal(size=2000), 1.0)
        queries = rng.random((200, 2))
        shares.append(np.mean(abs(fit(queries) - f(queries)) < 1.96 * fit.std(queries)))
    row("coverage of 95 % bands on 100 fields", 100 * np.mean(shares), " %", at_least=92)
    row("the same", 100 * np.mean(shares), " %", at_most=98)
