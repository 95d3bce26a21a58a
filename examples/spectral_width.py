"""How far a laser can be tuned before the speckle behind a slab is another, against the slab's thickness."""

import mitsuba as mi
import numpy as np

import mi_speckle
from common import WAVELENGTH, box, listed, main, panels, ring
from mi_speckle.analysis import half_width, spectral_correlation

SIGMA_T = 10  # per mm, isotropic


def experiment(quick):
    thicknesses = np.array([1.0, 2.0] if quick else [0.5, 1.0, 2.0, 4.0])
    figure, (left, right) = panels(1, 2, size=(4.6, 3.6))
    widths = []
    for thickness in thicknesses:
        # Diffusion puts the half width near this, with an extrapolation length added at each face.
        guess = WAVELENGTH**2 / (2 * np.pi) * 3.5 / SIGMA_T / (thickness + 1.42 / SIGMA_T) ** 2
        shifts = np.linspace(0, 3 * guess, 7 if quick else 19)
        description = {
            "type": "scene",
            "integrator": {"type": "speckle_cov", "wavelengths": listed(WAVELENGTH + shifts), "entries": "diagonal"},
            "emitter": {"type": "planewave"},
            "sensor": {"type": "farfield", "directions": listed(ring([0]))},
            "shape": box((600, 600, thickness), SIGMA_T),
        }
        result = mi_speckle.render(mi.load_dict(description), samples=20_000 if quick else 150_000)
        curve = abs(spectral_correlation(result)[0, 0]) ** 2
        left.semilogx(shifts[1:] * 1e9, curve[1:], ".-", label=f"{thickness:g} mm")
        widths.append(1e9 * half_width(curve))
    left.set(xlabel="change of wavelength (pm)", ylabel="intensity correlation", ylim=(0, 1.02))
    left.legend()
    right.loglog(thicknesses, widths, "o", label="rendered")
    right.loglog(thicknesses, widths[-1] * (thicknesses[-1] / thicknesses) ** 2, label="1 / thickness²")
    right.set(xlabel="thickness (mm)", ylabel="half width (pm)")
    right.set_xticks(thicknesses, [f"{each:g}" for each in thicknesses])
    right.set_xticks([], minor=True)
    right.legend()
    numbers = {f"half width in pm, {each:g} mm": width for each, width in zip(thicknesses, widths, strict=True)}
    return figure, numbers, {"twice the thickness leaves under a third of the width": widths[-1] < widths[-2] / 3}


if __name__ == "__main__":
    main(experiment, "spectral_width")
