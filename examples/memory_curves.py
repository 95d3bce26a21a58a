"""Memory-effect curves of a 1 mm slab over optical depth, albedo, anisotropy and similar materials."""

import numpy as np

from common import WAVELENGTH, main, panels, slab_memory
from mi_speckle.analysis import diffusion_memory, half_width

STUDIES = {
    "optical depth": {f"depth {depth}": {"sigma_t": depth} for depth in (2, 10, 30)},
    "albedo, in reflection": {f"albedo {a}": {"sigma_t": 10, "albedo": a, "backward": True} for a in (0.8, 0.95, 1.0)},
    "anisotropy": {f"g = {g}": {"sigma_t": 10, "g": g} for g in (0.0, 0.85, 0.9)},
    "similar materials": {
        f"g = {g}, depth {4 / (1 - g):.0f}": {"sigma_t": 4 / (1 - g), "g": g} for g in (0.0, 0.5, 0.8)
    },
}


def experiment(quick):
    figure, axes = panels(2, 2, size=(4.8, 3.4), sharey=True)
    numbers, widths = {}, {}
    for panel, (study, materials) in zip(axes.flat, STUDIES.items(), strict=True):
        tilts = np.linspace(0, 1, 24) ** 1.5 * (0.2 if "albedo" in study else 0.03)
        for label, material in materials.items():
            curve = slab_memory(tilts, 15_000 if quick else 400_000, **material)
            panel.plot(curve["tilt"], curve, label=label)
            numbers[f"half width in degrees, {label}"] = half_width(curve)
            if study == "optical depth":
                numbers[f"correlation at 0.03 degrees, {label}"] = float(curve[-1])
            if label == "depth 30":
                diffusion = diffusion_memory(tilts, WAVELENGTH, 1.0)
                panel.plot(tilts, diffusion, "k--", label="diffusion")
                numbers["largest gap to diffusion at depth 30"] = gap = float(abs(curve - diffusion).max())
        widths[study] = np.array([numbers[f"half width in degrees, {label}"] for label in materials])
        panel.set(title=study, xlabel="tilt (degrees)", ylabel="intensity correlation")
        panel.legend()
    claims = {
        "a thick slab follows the diffusion formula within 0.06": gap < 0.06,
        "a thin slab keeps a longer tail": numbers["correlation at 0.03 degrees, depth 2"]
        > 0.05
        > numbers["correlation at 0.03 degrees, depth 10"],
        "a thin slab has a half width over 25% larger": widths["optical depth"][0] > 1.25 * widths["optical depth"][-1],
        "absorption widens the range in reflection": (np.diff(widths["albedo, in reflection"]) < 0).all(),
        "anisotropy widens the range": (np.diff(widths["anisotropy"]) > 0).all(),
        "similar materials have ranges within 25%": np.ptp(widths["similar materials"])
        < 0.25 * widths["similar materials"].mean(),
    }
    return figure, numbers, claims


if __name__ == "__main__":
    main(experiment, "memory_curves")
