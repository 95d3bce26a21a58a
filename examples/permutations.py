"""What two paths through the same three particles add to the covariance, for each order of visiting them."""

from itertools import permutations

import numpy as np

from common import main, panels, ring

SIDE, K = 20, 2 * np.pi


def throughput(points, source, view):
    """Of the path through ``points`` in order, in 2D, with no attenuation."""
    lengths = np.linalg.norm(np.diff(points, axis=1), axis=2)
    return np.exp(1j * K * (points[:, 0] @ source + lengths.sum(axis=1) - points[:, -1] @ view)) / np.sqrt(
        lengths.prod(axis=1)
    )


def experiment(quick):
    count = 100_000 if quick else 4_000_000
    points = (np.random.default_rng(0).random((count, 3, 3)) - 0.5) * (SIDE, 0, SIDE)
    orders = list(permutations(range(3)))
    names = ["".join(str(n + 1) for n in order) for order in orders]
    figure, panel = panels(1, 1, size=(6.5, 4))
    sizes = {}
    for shift, angle in ((-0.2, 180), (0.2, 120)):
        paths = [throughput(points[:, order], ring(0), ring(angle)) for order in orders]
        means = np.abs([np.mean(paths[0] * path.conj()) for path in paths])
        sizes[angle] = means / means[0]
        panel.bar(np.arange(6) + shift, sizes[angle], 0.4, log=True, label=f"view at {angle}°")
    panel.axhline(count**-0.5, color="k", linestyle=":", label="sampling noise")
    panel.set(
        xticks=range(6),
        xticklabels=names,
        xlabel="order of the second path; the first is 123",
        ylabel="relative contribution",
    )
    panel.legend()
    numbers = {
        "reversed order at backscatter": sizes[180][-1],
        "reversed order at 120 degrees": sizes[120][-1],
        "largest other order": max(size[1:-1].max() for size in sizes.values()),
    }
    claims = {
        "the reversed order counts in full, at backscatter only": sizes[180][-1] > 0.99 and sizes[120][-1] < 0.05,
        "every other order is over ten times weaker": numbers["largest other order"] < 0.1,
        "every other order is a hundred times weaker": numbers["largest other order"] < 0.01,
    }
    return figure, numbers, claims


if __name__ == "__main__":
    main(experiment, "permutations")
