"""The mean field beside a wave solver's: in the far field, and on the way from a point source."""

import numpy as np

from common import distance, listed, main, panels, render_square, ring, solve_square


def experiment(quick):
    runs = 1500 if quick else 20_000
    angles = np.linspace(-10, 10, 81)
    setup = 20, 0.1, ring([0]), ring(angles)
    far = render_square(*setup, samples=2)["mean"].values[0], solve_square(*setup, runs=runs).mean[0]

    lamp, depths = np.array([0, 0, -14.0]), np.linspace(-11, 11, 45)
    points, reach = np.outer(depths, (0, 0, 1)), depths - lamp[2]
    emitter, sensor = {"type": "point", "position": lamp.tolist()}, {"type": "nearfield", "points": listed(points)}
    scattered = solve_square(20, 0.1, lamp[None], points, runs=runs, point_sources=True, point_views=True).mean[0]
    near = (
        render_square(20, 0.1, emitter, sensor, samples=2)["mean"].values[0],
        scattered + np.exp(2j * np.pi * reach) / np.sqrt(reach),
    )

    figure, axes = panels(1, 2, size=(5, 3.4))
    for panel, positions, (ours, exact) in zip(axes, (angles, depths), (far, near), strict=True):
        panel.plot(positions, np.abs(exact), ".", label="wave solver")
        panel.plot(positions, np.abs(ours), label="mi-speckle")
    axes[0].set(xlabel="view (degrees)", ylabel="|mean|", title="plane wave, far field")
    axes[1].set(xlabel="z (wavelengths); the medium is from -10 to 10", title="point source, near field", ylim=0)
    axes[0].legend()
    numbers = {"far-field error": distance(*far), "near-field error": distance(*near)}
    return figure, numbers, {"the closed form is within 5% of the solver": max(numbers.values()) < 0.05}


if __name__ == "__main__":
    main(experiment, "wave_mean")
