"""The rendered covariance beside a wave solver's, for sources at 0, 1, 4 and 20 degrees."""

import numpy as np

from common import distance, main, panels, render_square, ring, solve_square

TILTS = (0, 1, 4, 20)


def experiment(quick):
    angles = np.arange(-180, 180, 10 if quick else 2)
    runs = 2500 if quick else 40_000
    figure, axes = panels(4, 4, size=(2.7, 2.5), sharex=True, sharey=True)
    numbers = {}
    for rows, depth in zip((axes[:2], axes[2:]), (2, 0.5), strict=True):
        setup = 20, depth / 20, ring(TILTS), ring(angles)
        exact = solve_square(*setup, runs=runs).covariance[0]
        ours = render_square(*setup, samples=2 * runs)["covariance"].values[0]
        strong = np.abs(exact) > 0.3 * np.abs(exact).max()
        numbers[f"error of the strong entries at optical depth {depth}"] = distance(ours[strong], exact[strong])
        for row, name, covariance in zip(rows, ("mi-speckle", "wave solver"), (ours, exact), strict=True):
            row[0].set_ylabel(f"{name}, depth {depth}\nview (degrees)")
            for source, panel in enumerate(row):
                panel.pcolormesh(angles, angles, np.abs(covariance[:, source]), vmin=0, vmax=np.abs(exact).max() / 2)
    for top, bottom, tilt in zip(axes[0], axes[-1], TILTS, strict=True):
        top.set_title(f"|covariance|, 0° with {tilt}°")
        bottom.set_xlabel("view (degrees)")
    return (
        figure,
        numbers,
        {"the two agree within 3% and the solver's noise": max(numbers.values()) < 0.03 + 1.5 / np.sqrt(runs)},
    )


if __name__ == "__main__":
    main(experiment, "wave_covariance")
