"""Single against multiple scattering in the covariance of pairs that share one momentum transfer."""

import numpy as np

import mi_speckle
from common import box, main, panels, scene


def experiment(quick):
    # Turning source and view together about x keeps i - v, which lies along x.
    turns = np.linspace(0, 1, 8 if quick else 25) ** 2 * 20
    sine, cosine, radians = np.sin(np.radians(20)), np.cos(np.radians(20)), np.radians(turns)
    sources = np.column_stack([sine + 0 * radians, cosine * np.sin(radians), -cosine * np.cos(radians)])
    setup = box([100] * 3, 0.05), sources, sources * (-1, 1, 1)
    single = mi_speckle.single_scattering(scene(*setup, wavelength=1.0, paired=True))
    multiple = mi_speckle.render(
        scene(*setup, wavelength=1.0, paired=True, min_depth=2, samples=100_000 if quick else 3_000_000)
    )
    once, often = (np.abs(result["covariance"].values[0]) for result in (single, multiple))

    figure, panel = panels(1, 1, size=(6.5, 4))
    panel.semilogy(turns, once, "o-", label="single scattering")
    panel.semilogy(turns, often, "o-", label="multiple scattering")
    panel.semilogy(turns, multiple["covariance_stderr"][0], "k:", label="its standard error")
    panel.set(
        xlabel="turn of source and view (degrees)",
        ylabel="|covariance with the first pair|",
        title="cube of 100 wavelengths, optical depth 5",
    )
    panel.legend()
    numbers = {
        "multiple over single, in the intensity": often[0] / once[0],
        "multiple over single, at 20 degrees": often[-1] / once[-1],
    }
    first, last = numbers.values()
    return (
        figure,
        numbers,
        {
            "multiple scattering dominates the intensity": first > 1,
            "outside the memory effect it is negligible": last < 0.1,
        },
    )


if __name__ == "__main__":
    main(experiment, "scattering_orders")
