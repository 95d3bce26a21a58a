"""Coherent backscattering, far and near, with and without reversed paths, beside a wave solver."""

import numpy as np

from common import distance, listed, main, panels, render_square, ring, solve_square


def experiment(quick):
    side, runs = (20, 2000) if quick else (100, 5000)
    angles = 180 + np.linspace(-1, 1, 61) ** 3 * 90
    figure, axes = panels(1, 2, size=(5, 3.6))
    numbers = {}
    for panel, place, views in zip(axes, ("far", "near"), (ring(angles), side * ring(angles)), strict=True):
        exact = solve_square(side, 2 / side, ring([0]), views, runs=runs, point_views=place == "near").variance[0]
        sensor = views if place == "far" else {"type": "nearfield", "points": listed(views)}
        both, forward = (
            render_square(side, 2 / side, ring([0]), sensor, entries="diagonal", samples=50_000, reverse_paths=flag)[
                "variance"
            ].values[0]
            for flag in (True, False)
        )
        panel.plot(angles, exact, ".", label="wave solver")
        panel.plot(angles, both, label="with reversed paths")
        panel.plot(angles, forward, label="forward paths only")
        panel.set(xlabel="view (degrees)", ylabel="variance", title=f"{place} field", xlim=(150, 210))
        numbers[f"{place}: error with reversed paths"] = distance(both, exact)
        numbers[f"{place}: enhancement at backscatter"] = both[30] / forward[30]
    axes[0].legend()
    far, near = (numbers[f"{place}: enhancement at backscatter"] for place in ("far", "near"))
    claims = {
        "reversed paths give the solver's far-field peak": far > 1.3
        and numbers["far: error with reversed paths"] < 0.06,
        "the peak is much weaker in the near field": near - 1 < (far - 1) / 2,
    }
    return figure, numbers, claims


if __name__ == "__main__":
    main(experiment, "backscattering")
