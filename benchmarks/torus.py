"""Fields and MRI on the torus, beside mgcv, tinygp, FINUFFT, SigPy and unrolled iterations."""

import jax
import jax.numpy as jnp
import numpy as np
import peers
from harness import check, extra_memory, faster, race, row, seconds

from jaxsplines import torus
from jaxsplines._fourier import gridding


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
        (first,), (warm,), (fitted,) = race(lambda x=x, y=y: torus.smooth(x, y, 1.0).fitted)
        if not peers.has_mgcv():
            print(f"| `torus.smooth` of {count:,} points | no mgcv | | {seconds(warm)} |")
            continue
        theirs, their_fit = peers.mgcv_on_torus(x, y)
        what = f"`torus.smooth` of {count:,} points, beside mgcv's `bam`"
        faster(what, [first], [warm, theirs], at_least=5)
        errors = rms(fitted - field(x)), rms(their_fit - field(x))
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

        first, warm, values = race(ours, lambda theirs=theirs: theirs(x, y))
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


def radial_mri():
    """The peers stop at their first step within 0.1 % of the minimiser, as we must be."""
    import finufft
    import sigpy.mri

    n, lam = 256, 0.1
    (image, coils), k = phantom(n), spokes(n, 200)
    y = np.asarray(torus.FourierSamples(k, coils)(image))
    y = y + 2e-5 * np.random.default_rng(0).normal(size=(*y.shape, 2)) @ [1, 1j]

    def ours():
        measurements = torus.FourierSamples(k, coils)
        return torus.representer(torus.Laplacian(0), measurements, y, lam=lam).image()

    exact = np.asarray(ours())
    k, coils, y = k.astype(np.float32), coils.astype(np.complex64), y.astype(np.complex64)

    def finufft_iterates(n_steps):
        plan = finufft.Plan(2, (n, n), len(coils), eps=2e-5, isign=-1, dtype="complex64")
        plan.setpts(*np.ascontiguousarray(2 * np.pi / n * k.T))

        def adjoint(z):
            return (coils.conj() * plan.execute_adjoint(z)).sum(axis=0)

        def product(u):
            return adjoint(plan.execute(coils * u)) / n**2 + lam * u

        state = first_state(adjoint(np.ascontiguousarray(y.T)))
        for _ in range(n_steps):
            state = cg_step(product, state)
            yield state[0]

    def sense(n_steps):
        options = {"lamda": lam, "coord": k, "max_iter": n_steps, "show_pbar": False}
        return sigpy.mri.app.SenseRecon(n * y.T, coils, **options).run()

    with jax.enable_x64(False):
        errors = (rms(u - exact) / rms(exact) for u in finufft_iterates(500))
        n_steps = next(i for i, error in enumerate(errors, 1) if error <= 1e-3)
        for name, peer, target in [
            ("conjugate gradients on FINUFFT", lambda: list(finufft_iterates(n_steps))[-1], 2),
            ("SigPy's `SenseRecon`", lambda: sense(n_steps), 8),
        ]:
            first, warm, images = race(ours, peer)
            assert rms(images[0] - exact) < 1e-3 * rms(exact)
            assert rms(images[1] - exact) < 2e-3 * rms(exact)
            faster(f"radial MRI, beside {name}", first, warm, at_least=target)


def trajectory_gradient():
    """The peer unrolls 50 steps on a Toeplitz embedding, with our own non-uniform FFTs."""
    n, lam = 128, 0.3
    (image, coils), k = phantom(n), spokes(n, 32)

    def ours(k, image):
        measurements = torus.FourierSamples(k, coils)
        fit = torus.representer(torus.Laplacian(0), measurements, measurements(image), lam=lam)
        return jnp.mean(abs(fit.image() - image) ** 2)

    def unrolled(k, image):
        phase, maps = -k / n, jnp.asarray(coils)
        y = torus.FourierSamples(k, coils)(image)
        spread = jax.lax.map(lambda y: gridding.sums(phase, y, (n, n)), y.T)
        moments = gridding.sums(phase, jnp.ones(len(k)), (2 * n - 1, 2 * n - 1))
        transfer = jnp.fft.fft2(jnp.fft.ifftshift(jnp.pad(moments, (1, 0)))).real / n**2

        def product(u):
            blurred = jnp.fft.ifft2(transfer * jnp.fft.fft2(maps * u, (2 * n, 2 * n)))
            return (maps.conj() * blurred[:, :n, :n]).sum(axis=0) + lam * u

        start = first_state((maps.conj() * spread).sum(axis=0))
        end, _ = jax.lax.scan(lambda state, _: (cg_step(product, state), None), start, length=50)
        return jnp.mean(abs(end[0] - image) ** 2)

    with jax.enable_x64(False):
        arguments = jnp.asarray(k), jnp.asarray(image)
        programs = [jax.jit(jax.grad(f)).lower(*arguments).compile() for f in (ours, unrolled)]
        first, warm, gradients = race(*(lambda p=p: p(*arguments) for p in programs))
    with jax.enable_x64(True):
        exact = jax.jit(jax.grad(ours))(k, image)
    assert all(rms(gradient - exact) < 3e-3 * rms(exact) for gradient in gradients)
    faster("a trajectory's gradient, beside 50 unrolled steps", first, warm, at_least=1.3)
    sizes = [program.memory_analysis().temp_size_in_bytes for program in programs]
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
        return torus.representer(torus.Laplacian(), x, y, lam=1e-3, shape=(64, 64, 64))

    (first,), (warm,), (result,) = race(fit, rounds=3)
    assert rms(result.fitted - field(x)) < 0.05
    detail = f"{memory / 1e6:.0f} MB; first call {seconds(first)}"
    print(f"| 1e6 points and 64³ modes | {seconds(warm)} | | {detail} |")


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
