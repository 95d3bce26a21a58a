"""A flowing ball inside a slab, reconstructed on a grid from the g1 between 9 lasers and 16 detectors, with Adam."""

import warnings

import drjit as dr
import mitsuba as mi
import numpy as np

from common import box, main, panels, scene

SIZE, SHAPE = np.array([16.0, 16.0, 6.0]), (6, 16, 16)  # millimetres; voxels along z, y and x
CENTRE, RADIUS, SLOW, FAST = np.array([2.0, -1.5, 0.0]), 1.8, 1e-6, 8e-6
KEY = "shape.interior_medium.phase_function.diffusion.data"


def slab(diffusion):
    def lattice(count, half_width, z):
        line = np.linspace(-half_width, half_width, count)
        return np.array([(x, y, z) for x in line for y in line])

    to_world = mi.ScalarTransform4f().translate((-SIZE / 2).tolist()).scale(SIZE.tolist())
    volume = {"type": "gridvolume", "data": mi.TensorXf(diffusion[..., None]), "to_world": to_world}
    shape = box(SIZE, 1.01, 1 / 1.01, index=1.4, motion={"diffusion": volume | {"filter_type": "nearest"}})
    lasers = {"type": "fibersource", "points": lattice(3, 4, -3), "radius": 0.2, "numerical_aperture": 0.2}
    detectors = {"type": "fiber", "points": lattice(4, 4.5, 3), "radius": 1.2, "numerical_aperture": 1.0}
    return scene(shape, lasers, detectors, wavelength=0.000785, times=[0, 2e-5, 6e-5])


def centres(shape):
    lines = [(np.arange(count) + 0.5 - count / 2) * side / count for count, side in zip(shape, SIZE[::-1], strict=True)]
    return np.stack(np.meshgrid(*lines, indexing="ij")[::-1], axis=-1)


def g1_of(image):
    """Its axes are source, view, time and (real, imaginary)."""
    return image[:, :, 1:, 0] / image[:, :, :1, 0]


def experiment(quick):
    is_inside = np.linalg.norm(centres(3 * np.array(SHAPE)) - CENTRE, axis=-1) < RADIUS  # on a finer grid
    measured = g1_of(mi.render(slab(np.where(is_inside, FAST, SLOW)), spp=400_000 if quick else 3_000_000, seed=1000))
    guess = slab(np.full(SHAPE, SLOW))
    parameters, optimiser, steps = mi.traverse(guess), mi.ad.Adam(lr=0.15, uniform=True), 10 if quick else 40
    optimiser["logarithm"], losses = dr.zeros(mi.TensorXf, (*SHAPE, 1)), []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*undersampled")  # the steps' noise averages out
        for step in range(steps):
            parameters[KEY] = SLOW * dr.exp(optimiser["logarithm"])
            parameters.update()
            loss = dr.mean(dr.square(g1_of(mi.render(guess, parameters, spp=100_000, seed=step)) - measured), axis=None)
            dr.backward(loss)
            optimiser.step()
            optimiser["logarithm"] = dr.maximum(optimiser["logarithm"], 0)  # nothing is slower than the background
            losses.append(loss.numpy().item())
    found = SLOW * np.exp(optimiser["logarithm"].numpy()[..., 0])

    figure, axes = panels(1, 3)
    truth = np.where(is_inside, FAST, SLOW).mean(axis=0)
    for panel, image, title in zip(axes, (truth, found.mean(axis=0)), ("true", "reconstructed"), strict=False):
        shown = panel.imshow(image * 1e6, origin="lower", extent=(-8, 8, -8, 8), vmin=1, vmax=truth.max() * 1e6)
        panel.set(title=f"{title}, mean over depth", xlabel="x (mm)", ylabel="y (mm)")
    figure.colorbar(shown, ax=axes[1], label="diffusion (µm²/s)")
    axes[2].semilogy(losses)
    axes[2].set(xlabel="step", ylabel="mean squared error of g1")
    excess = np.maximum(found - SLOW - 0.3 * (found.max() - SLOW), 0)
    miss = np.linalg.norm(np.average(centres(SHAPE).reshape(-1, 3), axis=0, weights=excess.ravel()) - CENTRE)
    numbers = {"miss of the centre, in mm": miss, "fall of the loss": losses[0] / np.mean(losses[-3:])}
    numbers["share of the extra flow that is found"] = (found - SLOW).mean() / (truth - SLOW).mean()
    return (
        figure,
        numbers,
        {"the ball is found within 1 mm": miss < 1, "the loss falls": numbers["fall of the loss"] > 3},
    )


if __name__ == "__main__":
    main(experiment, "hidden_flow")
