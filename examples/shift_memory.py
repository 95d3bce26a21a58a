"""The shift memory effect: move a beam that is focused in forward-scattering tissue, and its speckle moves along."""

import mitsuba as mi
import numpy as np

import mi_speckle
from common import box, listed, main, panels, scene
from mi_speckle.analysis import correlation

THICKNESS, SIGMA_T, INDEX, WAIST = 0.05, 40, 1.4, 0.002  # mm
BEHIND = THICKNESS / 2 + 0.002


def beams(shifts):
    """Focused on the middle of the slab, which seems nearer through its face."""
    depth = THICKNESS / 2 * (1 / INDEX - 1)
    return {"type": "gaussianbeam", "waist": WAIST, "focus": listed([(shift, 0, depth) for shift in shifts])}


def experiment(quick):
    shifts = np.array([0, 0.0006] if quick else [0, 0.0002, 0.0004, 0.0006, 0.001, 0.0015, 0.002, 0.003])
    figure, axes = panels(1, 3, size=(3.6, 3.2))
    numbers = {}
    for g in (0.0, 0.95) if quick else (0.0, 0.8, 0.95):
        slab = box((5, 5, THICKNESS), SIGMA_T, g=g, index=INDEX)
        # Each beam is paired with the point on its own axis.
        points = {"type": "nearfield", "points": listed([(shift, 0, BEHIND) for shift in shifts])}
        options = {"paired": True, "leg_threshold": 0.05, "samples": 2000 if quick else 40_000}
        curve = abs(correlation(mi_speckle.render(scene(slab, beams(shifts), points, **options)))[0]) ** 2
        axes[0].plot(1000 * shifts, curve, ".-", label=f"g = {g}")
        numbers[f"correlation at 0.6 um, g = {g}"] = float(curve[shifts == 0.0006][0])
    axes[0].set(xlabel="shift of beam and point (µm)", ylabel="intensity correlation", ylim=(0, 1.02))
    axes[0].legend()

    to_world = mi.ScalarTransform4f().translate([0, 0, BEHIND]).scale(0.012)
    film = {"type": "sensor_array", "width": 24 if quick else 128}
    camera = {"type": "camera", "numerical_aperture": 0.05 if quick else 0.25, "to_world": to_world, "film": film}
    images = mi_speckle.render(scene(slab, beams((0, 0.001)), camera, type="speckle_field", leg_threshold=0.05))
    for panel, field, title in zip(axes[1:], images["field"][0], ("g = 0.95", "the beam moved by 1 µm"), strict=True):
        panel.pcolormesh(1000 * images["x"], 1000 * images["y"], abs(field), cmap="inferno")
        panel.set(title=title, xlabel="x (µm)", aspect=1)
    isotropic, *_, forward = numbers.values()
    return figure, numbers, {"forward scattering keeps more of the pattern": forward > isotropic + 0.2}


if __name__ == "__main__":
    main(experiment, "shift_memory")
