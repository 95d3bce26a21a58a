"""The memory effect of 1 mm of tissue, index-matched and in air."""

import numpy as np

from common import main, panels, slab_memory
from mi_speckle.analysis import half_width


def experiment(quick):
    tilts = np.arange(26) * 0.001
    figure, panel = panels(1, 1, size=(6.5, 4))
    numbers = {}
    for index in (1.0, 1.4) if quick else (1.0, 1.2, 1.4):
        curve = slab_memory(tilts, 20_000 if quick else 500_000, sigma_t=10, g=0.9, index=index)
        panel.plot(curve["tilt"], curve, label=f"index {index}")
        numbers[f"correlation at 0.004 degrees, index {index}"] = float(curve[4])
        numbers[f"half width in degrees, index {index}"] = half_width(curve)
    panel.set(xlabel="tilt (degrees)", ylabel="intensity correlation", ylim=(0, 1.02))
    panel.legend()
    ratio = numbers["half width in degrees, index 1.4"] / numbers["half width in degrees, index 1.0"]
    return figure, numbers, {"an index of 1.4 more than halves the range": ratio < 0.5}


if __name__ == "__main__":
    main(experiment, "interface_memory")
