"""Laser speckle contrast imaging: a vessel that no snapshot shows appears where an exposure blurs the speckle."""

import mitsuba as mi
import numpy as np

import mi_speckle
from common import main, panels
from mi_speckle.analysis import contrast, expose, exposure_contrast, local_contrast

EXPOSURE = 0.003  # seconds


def experiment(quick):
    scene = mi.load_file(mi_speckle.scene_path("flow"))
    times = {"frames": 61, "time_step": EXPOSURE / 60}
    integrator = mi.load_dict({"type": "speckle_field", "wavelength": 0.000785} | times)
    movie = mi_speckle.render(scene, integrator=integrator, samples=200_000 if quick else None)
    snapshot, exposed = abs(movie["field"][0, 0, 0]) ** 2, expose(movie, EXPOSURE)[0, 0]

    figure, axes = panels(1, 4, size=(3.3, 3.1))
    images = {"snapshot": snapshot, "exposed for 3 ms": exposed, "its local contrast": local_contrast(exposed, 9)}
    for panel, (title, image) in zip(axes, images.items(), strict=False):
        top = 1 if "contrast" in title else 4 * float(snapshot.mean())
        mesh = panel.pcolormesh(movie["x"], movie["y"], image, vmin=0, vmax=top, cmap="inferno")
        panel.set(title=title, xlabel="x (mm)", aspect=1)
    figure.colorbar(mesh, ax=axes[2])
    numbers, exposures = {}, np.linspace(EXPOSURE / 30, EXPOSURE, 30)
    for name, columns in (("over the vessel", abs(movie["x"]) < 0.1), ("beside it", abs(movie["x"]) > 0.5)):
        curve = exposure_contrast(movie.isel(x=columns), exposures)[0]
        axes[3].plot(1000 * exposures, curve, label=name)
        numbers[f"contrast {name}"] = float(contrast(exposed.isel(x=columns)))
        numbers[f"contrast {name}, from g1"] = float(curve[-1])
    axes[3].set(xlabel="exposure (ms)", ylabel="contrast, from g1", ylim=(0, 1.02))
    axes[3].legend()
    shows = numbers["contrast over the vessel"] < 0.8 * numbers["contrast beside it"]
    return figure, numbers, {"the vessel lowers the contrast by over a fifth": shows}


if __name__ == "__main__":
    main(experiment, "vessel_contrast")
