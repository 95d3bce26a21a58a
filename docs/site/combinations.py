"""A Sphinx extension: the directive ``combinations``, whose tables come from reading a small scene of each kind."""

import warnings

import mitsuba as mi
import numpy as np
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

from mi_speckle import SpeckleError, SpeckleWarning
from mi_speckle.backend import select_variant
from mi_speckle.calibration.selection import SUMS, usable_estimators
from mi_speckle.rendering import prepare

MEDIUM = {"type": "homogeneous", "sigma_t": 2.0, "phase": {"type": "moving", "diffusion": 1e-9}}
TIP = {"radius": 0.2, "numerical_aperture": 0.3}
BODIES = {
    "Index-matched bodies": {"type": "cube", "bsdf": {"type": "null"}},
    "Flat interfaces": {"type": "cube", "bsdf": {"type": "dielectric"}},
    "Curved interfaces": {"type": "sphere", "bsdf": {"type": "dielectric"}},
    "Rough surfaces": {"type": "cube", "bsdf": {"type": "roughdielectric"}},
}
FEATURES = {
    "`times`": {"times": "0 1"},
    "`wavelengths`": {"wavelength": None, "wavelengths": "0.0005 0.00051"},
    "`gates`": {"gates": "0 1 2"},
    "`exposures`": {"exposures": 1.0},
    "`speckle_field`": {"type": "speckle_field"},
    "`method=local`": {"type": "speckle_field", "method": "local"},
    "`dimension=2`": {"dimension": 2},
}


def sources() -> dict[str, dict]:
    small = mi.ScalarTransform4f().scale([0.02, 0.02, 1])
    return {
        "`planewave`": {"type": "planewave"},
        "`point`": {"type": "point", "position": [0, 0, -2]},
        "`gaussianbeam`": {"type": "gaussianbeam", "waist": 0.1},
        "`wavefront`": {"type": "wavefront", "phase": np.zeros((2, 2)), "to_world": small},
        "`fibersource`": {"type": "fibersource", "points": "0 0 -1", **TIP},
    }


def sensors() -> dict[str, dict]:
    film, small = {"type": "sensor_array", "width": 4, "height": 1}, mi.ScalarTransform4f().scale([0.02, 0.005, 1])
    return {
        "`farfield`": {"type": "farfield", "angles": "10"},
        "`nearfield`": {"type": "nearfield", "points": "0 0 2"},
        "`camera`": {"type": "camera", "numerical_aperture": 0.05, "to_world": small, "film": film},
        "`confocal`": {"type": "confocal"},
        "`fiber`": {"type": "fiber", "points": "0 0 1", **TIP},
    }


def estimators(body: dict, source: dict, sensor: dict, settings: dict) -> list[str]:
    integrator = {"type": "speckle_cov", "wavelength": 0.0005} | settings
    parts = {"shape": body | {"interior": MEDIUM}, "emitter": source, "sensor": sensor}
    parts["integrator"] = {key: value for key, value in integrator.items() if value is not None}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SpeckleWarning)
        scene = mi.load_dict({"type": "scene"} | parts)
        try:
            return usable_estimators(prepare(scene)[0])
        except SpeckleError:
            return []


def table(corner: str, rows: dict[str, list[str]]) -> str:
    lines = [[corner, *sensors()], ["---"] * (1 + len(sensors())), *([name, *cells] for name, cells in rows.items())]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


class Combinations(SphinxDirective):
    def run(self) -> list[nodes.Node]:
        select_variant()
        blocks, beam = [], sources()["`gaussianbeam`"]
        for title, body in BODIES.items():
            rows = {
                name: [" or ".join(estimators(body, source, sensor, {})) or "no" for sensor in sensors().values()]
                for name, source in sources().items()
            }
            blocks += [f"## {title}", table("Source", rows)]
        rows = {
            name: ["yes" if estimators(BODIES["Flat interfaces"], beam, s, own) else "no" for s in sensors().values()]
            for name, own in FEATURES.items()
        }
        blocks += ["## Settings of the integrator", "These are for a beam on flat interfaces.", table("Setting", rows)]
        sums = ["| Sum | Applies to |", "|---|---|", *(f"| {one.name} | {one.condition} |" for one in SUMS)]
        blocks += ["## Sums", "The paths are added up by the first of these sums that applies.", "\n".join(sums)]
        return self.parse_text_to_nodes("\n\n".join(blocks), allow_section_headings=True)


def setup(app: Sphinx) -> None:
    app.add_directive("combinations", Combinations)
