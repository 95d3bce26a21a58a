"""An OCT B-scan of layered tissue with a clear duct, from confocal beams at 256 wavelengths."""

import warnings

import mitsuba as mi
import numpy as np

import mi_speckle
from common import box, main, panels, scene
from mi_speckle import analysis

DEPTH, FOCUS, INDEX, GROUP_INDEX = 0.8, 0.25, 1.38, 1.4
TOP, MIDDLE, BOTTOM = 1.0, 4.0, 1.5  # sigma_t of the layers, per mm
DUCT = (0.1, 0.38, 0.06)  # x, depth and radius


def tissue():
    z, x = np.meshgrid((np.arange(64) + 0.5) / 64 * DEPTH, (np.arange(160) + 0.5) / 80 - 1, indexing="ij")
    sigma_t = np.select([z < 0.17 + 0.02 * np.sin(20 * x), z < 0.52], [TOP, MIDDLE], BOTTOM)
    sigma_t[np.hypot(x - DUCT[0], z - DUCT[1]) < DUCT[2]] = 0
    grid = {"type": "gridvolume", "grid": mi.VolumeGrid(sigma_t[:, None, :, None].astype(np.float32))}
    grid["filter_type"] = "nearest"
    grid["to_world"] = mi.ScalarTransform4f().translate([-1, -1, 0]).scale([2, 2, DEPTH])
    shape = box((2, 2, DEPTH), 1, albedo=0.8, g=0.6, index=INDEX)
    shape["to_world"] = mi.ScalarTransform4f().translate([0, 0, DEPTH / 2]) @ shape["to_world"]
    shape["bsdf"]["group_index"] = GROUP_INDEX
    shape["interior"] |= {"type": "heterogeneous", "sigma_t": grid}
    return shape


def experiment(quick):
    places = np.linspace(-0.3, 0.3, 8 if quick else 64)
    beams = {"type": "gaussianbeam", "waist": 0.012, "focus": [(x, 0, FOCUS) for x in places]}
    wavelengths = 1 / np.linspace(1 / 0.00124, 1 / 0.00136, 256)
    options = {"type": "speckle_field", "wavelengths": wavelengths, "samples": 2500 * len(places)}
    with warnings.catch_warnings():
        # The layers are meant to be the same at all wavelengths, and the faces' repeated echoes are not wanted.
        warnings.filterwarnings("ignore", "wavelengths span|leg_threshold")
        result = mi_speckle.render(scene(tissue(), beams, {"type": "confocal"}, **options))
    image = analysis.b_scan(result, group_index=GROUP_INDEX, start=-0.7).squeeze()
    # Depths count from the focus, and the surface lies before that in air.
    image = image.assign_coords(x=places, depth=image["depth"] + FOCUS / GROUP_INDEX).sel(depth=slice(None, 1.0))

    figure, (left, right) = panels(1, 2, size=(4.6, 3.8), sharey=True, width_ratios=(2, 1))
    decibels = 10 * np.log10(image / image.max())
    figure.colorbar(left.pcolormesh(places, image["depth"], decibels, cmap="gray", vmin=-68, vmax=-38), label="dB")
    left.set(xlabel="x (mm)", ylabel="depth (mm)", ylim=(1.0, -0.05))
    profile = image.mean("x")
    right.plot(10 * np.log10(profile / profile.max()), profile["depth"])
    right.set(xlabel="mean over x (dB)", xlim=(-60, 3))

    def level(depths, across=(-1, 1)):
        return float(image.sel(depth=slice(*depths), x=slice(*across)).mean())

    in_duct = (DUCT[1] - 0.03, DUCT[1] + 0.03)
    numbers = {
        "depth of the far face": float(profile.sel(depth=slice(0.6, None)).idxmax()),
        "middle layer over top layer": level((0.2, 0.25)) / level((0.09, 0.14)),
        "duct over its neighbours": level(in_duct, (DUCT[0] - 0.03, DUCT[0] + 0.03)) / level(in_duct, (-1, 0)),
    }
    claims = {
        "the far face shows at its depth, within 0.01 mm": abs(numbers["depth of the far face"] - DEPTH) < 0.01,
        "the middle layer is the brighter, though deeper": numbers["middle layer over top layer"] > 1.5,
        "the duct is dark": numbers["duct over its neighbours"] < 0.2,
    }
    return figure, numbers, claims


if __name__ == "__main__":
    main(experiment, "b_scan")
