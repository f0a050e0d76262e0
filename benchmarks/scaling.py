"""Draws time against M, for us and for the peers."""

from pathlib import Path

import matplotlib.pyplot as plt
import peers
from harness import needs, race, signal
from whole_jobs import QUERIES, values


def scipy(t, y):
    return peers.scipy_values(QUERIES, peers.scipy_spline(t, y))


SIZES = (100, 1000, 4000, 30_000, 10**5, 10**6)
CONTENDERS = {
    "jaxsplines (periodic cubic spline)": (values, 10**6),
    "celerite2 (Matérn-3/2, not periodic)": (lambda t, y: peers.celerite(t, y, QUERIES), 10**6),
    "SciPy splrep(per=1)": (scipy, 10**6),
    "tinygp (the same kernel, dense)": (lambda t, y: peers.tinygp_dense(t, y, QUERIES), 4000),
}


@needs("celerite2")
def draw():
    figure, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
    for label, (job, largest) in CONTENDERS.items():
        sizes = [size for size in SIZES if size <= largest]
        signals = [signal(size, in_order=True) for size in sizes]
        times = [race(lambda job=job, data=data: job(*data), budget=1)[1][0] for data in signals]
        ax.loglog(sizes, times, "o-", label=label)
    ax.set(xlabel="measurements M, in order", ylabel="warm time of a fit and 1,000 values (s)")
    ax.grid(alpha=0.3)
    ax.legend()
    path = Path(__file__).parents[1] / "build" / "scaling.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"\nSaved {path}")
