"""DCS and SCOS on a layered head: the fibre that is farthest from the source sees the blood flow in the brain best."""

import matplotlib.pyplot as plt
import mitsuba as mi
import numpy as np

import mi_speckle
from mi_speckle import analysis

mi.set_variant("llvm_ad_mono")

# Lengths are in millimetres, and times in seconds.
WAVELENGTH = 850e-6
INDEX = 1.4
RADIUS = 80  # of the head
DEPTHS = [4, 10, 12]  # where the scalp, the skull and the cerebrospinal fluid end
SEPARATIONS = [10, 20, 30]  # from the source to each detector
LAGS = np.append(0, np.geomspace(1e-7, 2e-3, 40))
EXPOSURES = np.geomspace(1e-5, 2e-3, 8)
GATES = np.arange(0, 601, 40)  # edges of the optical path length
SAMPLES = 400_000

# The top of a ball, in voxels of 2 mm. The labels 1 to 4 are scalp, skull, fluid and brain, and 0 is air.
corner, voxel_size = (-70, -70, 30), 2
voxel_centres = (np.indices((70, 70, 26)) + 0.5) * voxel_size + np.reshape(corner, (3, 1, 1, 1))
labels = np.digitize(RADIUS - np.linalg.norm(voxel_centres, axis=0), [0, *DEPTHS])

angles = np.array(SEPARATIONS) / RADIUS
detectors = RADIUS * np.column_stack([np.sin(angles), np.zeros_like(angles), np.cos(angles)])


def render_head(brain_flow_index):
    scene = {
        "type": "scene",
        "integrator": {
            "type": "speckle_cov",
            "wavelength": WAVELENGTH,
            "times": LAGS,  # for DCS
            "gates": GATES,  # for time-domain DCS
            "exposures": EXPOSURES,  # for SCOS
        },
        "source": {"type": "fibersource", "points": [0, 0, RADIUS], "radius": 0.2, "numerical_aperture": 0.22},
        "sensor": {"type": "fiber", "points": detectors, "radius": 1.0, "numerical_aperture": 1.0},
        "head": {
            "type": "labelvolume",
            "labels": labels,
            "voxel_size": voxel_size,
            "to_world": mi.ScalarTransform4f().translate(corner),
            "bsdf": {"type": "dielectric", "int_ior": INDEX, "ext_ior": 1.0},
            "mu_a": [0.016, 0.012, 0.003, 0.02],
            "mu_s_reduced": [0.75, 0.8, 0.1, 1.1],
            "diffusion": [1e-6, 1e-8, 1e-8, brain_flow_index],  # in mm^2 / s
        },
    }
    return mi_speckle.render(mi.load_dict(scene), samples=SAMPLES).isel(source=0)


# Both renders have the same seed and take the same paths, so their difference has little noise.
rest, active = render_head(6e-6), render_head(9e-6)
g1_rest, g1_active = abs(analysis.g1(rest)), abs(analysis.g1(active))
g1_change = (g1_rest - g1_active).max("time")
contrast_change = 1 - active["contrast"] ** 2 / rest["contrast"] ** 2
g2 = analysis.measured_g2(rest.isel(view=-1), count_rate=2e4, duration=10.0, beta=0.5)
flight_times = analysis.time_of_flight((rest["gate_start"] + rest["gate_stop"]) / 2, unit=0.001)
shares = (rest["gated_variance"] / rest["variance"]).where(~rest["gated_undersampled"])
print("largest change of g1 at each detector:", g1_change.values)

figure, ((field, intensity), (gated, scos)) = plt.subplots(2, 2, figsize=(9.2, 6.4), layout="constrained")
for view, separation in enumerate(SEPARATIONS):
    field.semilogx(LAGS[1:], g1_rest[view, 1:], color=f"C{view}", label=f"{separation} mm")
    field.semilogx(LAGS[1:], g1_active[view, 1:], "--", color=f"C{view}")
    gated.semilogy(1e12 * flight_times, shares[view], ".-")
    scos.semilogx(EXPOSURES, 100 * contrast_change[view], ".-")
intensity.semilogx(g2["time"], g2, ".", color=f"C{len(SEPARATIONS) - 1}")
field.set(title="DCS; dashed: 50% more flow in the brain", xlabel="lag (s)", ylabel="|g1|")
field.legend()
intensity.set(title=f"correlator at {SEPARATIONS[-1]} mm: 10 s at 20 kHz", xlabel="lag (s)", ylabel="g2")
gated.set(title="time of flight", xlabel="time (ps)", ylabel="share of the power in each gate")
scos.set(title="SCOS: 50% more flow in the brain", xlabel="exposure (s)", ylabel="decrease of K² (%)")
figure.savefig("layered_head.png", dpi=80)
