"""Diffuse correlation spectroscopy on a layered head: far fibres and late light see the flow in the brain."""

import mitsuba as mi
import numpy as np

import mi_speckle
from common import main, panels
from mi_speckle.analysis import g1, measured_g2, time_of_flight

INDEX, RADIUS, VOXEL = 1.4, 80, 2  # mm
DEPTHS = (4, 10, 12)  # at which scalp, skull and fluid end
SEPARATIONS = np.array([10, 20, 30])
LAGS = np.append(0, np.geomspace(1e-7, 2e-3, 40))  # seconds


def head(brain_flow):
    """The top of a ball. Its labels are scalp, skull, fluid and brain."""
    x, y, z = (np.indices((70, 70, 26)) + 0.5) * VOXEL - np.reshape((70, 70, -30), (3, 1, 1, 1))
    depth = RADIUS - np.sqrt(x**2 + y**2 + z**2)
    return {
        "type": "labelvolume",
        "labels": np.digitize(depth, (0, *DEPTHS)),
        "voxel_size": VOXEL,
        "to_world": mi.ScalarTransform4f().translate([-70, -70, 30]),
        "bsdf": {"type": "dielectric", "int_ior": INDEX, "ext_ior": 1.0},
        "mu_a": [0.016, 0.012, 0.003, 0.02],
        "mu_s_reduced": [0.75, 0.8, 0.1, 1.1],
        "diffusion": [1e-6, 1e-8, 1e-8, brain_flow],
    }


def render(brain_flow, samples):
    angles = SEPARATIONS / RADIUS
    tips = RADIUS * np.column_stack([np.sin(angles), 0 * angles, np.cos(angles)])
    scene = {
        "type": "scene",
        "integrator": {"type": "speckle_cov", "wavelength": 850e-6, "times": LAGS, "gates": np.arange(0, 601, 40)},
        "source": {"type": "fibersource", "points": [0, 0, RADIUS], "radius": 0.2, "numerical_aperture": 0.22},
        "sensor": {"type": "fiber", "points": tips, "radius": 1.0, "numerical_aperture": 1.0},
        "head": head(brain_flow),
    }
    return mi_speckle.render(mi.load_dict(scene), samples=samples).isel(source=0)


def experiment(quick):
    # One seed takes the same paths at both flows, so their difference has little noise.
    rest, active = (render(flow, 30_000 if quick else 400_000) for flow in (6e-6, 9e-6))
    figure, axes = panels(1, 3, size=(3.9, 3.2))
    picoseconds = 1e12 * time_of_flight((rest["gate_start"] + rest["gate_stop"]) / 2, unit=0.001, index=INDEX)
    changes = (abs(g1(rest)) - abs(g1(active))).max("time")
    for view, separation in enumerate(SEPARATIONS):
        for result, style, label in ((rest, "-", f"{separation} mm"), (active, "--", None)):
            axes[0].semilogx(LAGS[1:], abs(g1(result))[view, 1:], style, color=f"C{view}", label=label)
        shares = rest["gated_variance"][view] / rest["variance"][view]
        axes[1].semilogy(picoseconds, shares.where(shares > 0), ".-")
    axes[0].set(xlabel="lag (s)", ylabel="g1", title="dashed: 50% more flow in the brain")
    axes[0].legend()
    axes[1].set(xlabel="time of flight (ps)", ylabel="share of the power", ylim=(1e-4, 1))
    measured = measured_g2(rest.isel(view=2), count_rate=2e4, duration=10.0)
    axes[2].semilogx(measured["time"], measured, ".", color="C2")
    axes[2].set(xlabel="lag (s)", ylabel="g2", title="at 30 mm: 10 s at 20 kHz", ylim=(0.9, 1.7))
    numbers = {f"largest change of g1 at {s} mm": float(c) for s, c in zip(SEPARATIONS, changes, strict=True)}
    return figure, numbers, {"30 mm sees the brain three times as well as 10 mm": bool(changes[2] > 3 * changes[0])}


if __name__ == "__main__":
    main(experiment, "layered_head")
