"""The covariance of sampled fields, beside the earlier method that gives each pixel paths of its own."""

import numpy as np

from common import distance, main, panels, render_square, ring


def experiment(quick):
    angles, count = np.arange(-40, 40, 4 if quick else 1), 1000 if quick else 8000
    setup = 20, 0.1, ring([0, 4]), ring(angles)
    rendered = render_square(*setup, samples=50_000)["covariance"].values
    fields = render_square(*setup, type="speckle_field", samples=400, realizations=count)["field"].values.reshape(
        count, -1
    )
    # Realizations share no paths, so taking each pixel from another one is the earlier method.
    apart = np.column_stack([np.roll(column, n) for n, column in enumerate(fields.T)])
    sampled, independent = ((u.T @ u.conj() / count).reshape(rendered.shape) for u in (fields, apart))

    figure, axes = panels(2, 3, size=(3.1, 2.9), sharex=True, sharey=True)
    named = {"speckle_cov": rendered, "speckle_field": sampled, "each pixel alone": independent}
    for column, (name, covariance) in zip(axes.T, named.items(), strict=True):
        for source, panel in enumerate(column):
            panel.pcolormesh(angles, angles, np.abs(covariance[0, :, source]), vmin=0, vmax=np.abs(rendered).max())
            panel.set(title=f"{name}, 0° with {4 * source}°", xlabel="view (degrees)", ylabel="view (degrees)")
            panel.label_outer()
    across = np.abs(rendered[0, :, 1]) > 0.2 * np.abs(rendered).max()
    numbers = {
        f"error across sources, {name}": distance(named[name][0, :, 1][across], rendered[0, :, 1][across])
        for name in list(named)[1:]
    }
    ours, theirs = numbers.values()
    claims = {
        "sampled fields have the rendered covariance": ours < 4 / np.sqrt(count),
        "independent pixels lose it": theirs > 0.9,
    }
    return figure, numbers, claims


if __name__ == "__main__":
    main(experiment, "sampled_fields")
