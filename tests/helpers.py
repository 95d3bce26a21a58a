"""Scene building and statistical assertions for the tests."""

import gc
import json
from pathlib import Path

import mitsuba as mi
import numpy as np
import pytest

import mi_speckle
from mi_speckle.calibration.calibrate import calibrate
from mi_speckle.calibration.leg_pilots import tune_legs
from mi_speckle.estimators.next_event import NextEventEstimator
from mi_speckle.rendering import prepare
from mi_speckle.run.job import Job
from mi_speckle.run.runner import run

DATA = Path(__file__).parent / "data"
TRANSPORT = json.loads((DATA / "transport.json").read_text())
SIGMAS = 4


def slow(*values):
    """One case of a parametrised test, for ``pytest -m slow``."""
    return pytest.param(*values, marks=pytest.mark.slow)


def text(values):
    return " ".join(map(repr, np.ravel(values).tolist()))


def transform():
    return mi.ScalarTransform4f()


def medium(sigma_t=1.0, albedo=1.0, g=0.0, phase=None):
    phase = phase or {"type": "hg", "g": g}
    sigma_t, albedo = (float(value) if isinstance(value, int) else value for value in (sigma_t, albedo))
    return {"type": "homogeneous", "sigma_t": sigma_t, "albedo": albedo, "phase": phase}


def body(interior, index=1.0, **shape):
    bsdf = {"type": "null"} if index == 1 else {"type": "dielectric", "int_ior": index, "ext_ior": 1.0}
    return {"bsdf": bsdf} | ({"interior": interior} if interior else {}) | shape


def box(half_size, interior, centre=(0, 0, 0), turn=None, **more):
    to_world = (turn or transform()).translate(list(centre)).scale([float(x) for x in half_size])
    return body(interior, type="cube", to_world=to_world, **more)


def slab(interior, width=600.0, **more):
    return box((width / 2, width / 2, 0.5), interior, **more)


def sphere(radius, interior, centre=(0, 0, 0), **more):
    return body(interior, type="sphere", radius=radius, center=list(centre), **more)


def mesh(path, vertices, faces, interior, face_normals=True, **more):
    lines = [f"v {x:.9g} {y:.9g} {z:.9g}" for x, y, z in vertices]
    lines += [f"f {a} {b} {c}" for a, b, c in np.asarray(faces) + 1]
    path.write_text("\n".join(lines) + "\n")
    return body(interior, type="obj", filename=str(path), face_normals=face_normals, **more)


def channel(interior, **more):
    """The installed U-shaped mesh: 3 x 2 x 2, less a 1.4 x 2 x 1.3 groove that opens towards +z."""
    filename = str(Path(mi_speckle.scene_path("mesh")).with_name("channel.obj"))
    return body(interior, type="obj", filename=filename, face_normals=True, **more)


def waves(directions=((0, 0, 1),)):
    return {"type": "planewave", "directions": text(directions)}


def lamp(position, intensity=1.0):
    return {"type": "point", "position": list(position), "intensity": intensity}


def far(directions):
    return {"type": "farfield", "directions": text(directions)}


def near(points):
    return {"type": "nearfield", "points": text(points)}


def image(fov, width, height=None, **more):
    film = {"type": "sensor_array", "width": width, "height": height or width}
    return {"type": "farfield", "fov": fov, "film": film} | more


def ring(degrees):
    radians = np.radians(degrees)
    return np.stack([np.sin(radians), 0 * radians, np.cos(radians)], axis=-1)


def unit(vectors):
    return np.asarray(vectors, float) / np.linalg.norm(vectors, axis=-1, keepdims=True)


def describe_scene(shapes, sources=None, sensor=None, integrator="speckle_cov", wavelength=0.0005, **settings):
    colour = {} if wavelength is None else {"wavelength": wavelength}
    scene = {"type": "scene", "integrator": {"type": integrator} | colour | settings}
    scene["sensor"] = sensor or far([(0, 0, 1)])
    for role, items in (("source", sources or waves()), ("shape", shapes)):
        scene |= {f"{role}{n}": item for n, item in enumerate(items if isinstance(items, list) else [items])}
    return scene


def load(*args, **settings):
    return mi.load_dict(describe_scene(*args, **settings))


def render(*args, seed=0, **settings):
    return mi_speckle.render(load(*args, **settings), seed=seed)


def repeated(scene, seeds, samples=None):
    """What ``mi_speckle.render`` gives for each seed, with the pilots run once."""
    problem = prepare(scene, samples=samples)[0]
    job = Job(problem, calibrate(problem))
    return [run(problem, seed, False, job=job) for seed in seeds]


def intensity(*args, **settings):
    """Radiative transfer: the variance alone, without reversed paths."""
    return render(*args, entries="diagonal", reverse_paths=False, **settings)


def matrix(result, name="covariance"):
    return result[name].values.reshape(result["variance"].size, -1)


def assert_agrees(estimate, stderr, expected, reference_error=0.0, limit=None, scale=None):
    """Within SIGMAS standard errors, which must be few enough to expose an error of 5%.

    ``reference_error`` and ``limit``, a further fixed bound, are relative to ``scale``.
    """
    scale = np.abs(expected) if scale is None else scale
    allowed = SIGMAS * np.hypot(np.asarray(stderr) / scale, reference_error)
    assert np.max(allowed) < 0.05, f"the test is too blunt: it allows {np.max(allowed):.1%}"
    error = np.abs(np.asarray(estimate) - expected) / scale
    assert (error <= allowed).all(), f"off by {error}, allowed {allowed}"
    assert limit is None or error.max() <= limit, f"off by {error}, limit {limit}"


def assert_covariance(result, expected, reference_error=0.0):
    """Every entry, on the scale of its two variances."""
    deviation = np.sqrt(expected.diagonal().real)
    errors = matrix(result, "covariance_stderr")
    assert_agrees(matrix(result), errors, expected, reference_error, scale=np.outer(deviation, deviation))


def assert_same_variance(first, second):
    errors = np.hypot(first["variance_stderr"].values, second["variance_stderr"].values)
    assert_agrees(first["variance"].values, errors, second["variance"].values)


def relative_distance(estimate, expected):
    return np.linalg.norm(np.asarray(estimate) - expected) / np.linalg.norm(expected)


def band_directions(edges, nodes, azimuths=1, axis=(0, 0, 1)):
    """A product rule on bands of the cosine to ``axis``: directions, and weights of shape bands x directions."""
    x, w = np.polynomial.legendre.leggauss(nodes)
    low, width = np.array(edges[:-1])[:, None], np.diff(edges)[:, None]
    cos = (low + width * (x + 1) / 2).reshape(-1, 1)
    # Each ring is turned by the golden angle, so that the rings do not all miss the same feature.
    phi = 2 * np.pi * (np.arange(azimuths) + 0.618034 * np.arange(len(cos))[:, None] + 0.3) / azimuths
    sin = np.sqrt(1 - cos**2)
    first = unit(np.cross((0, 1, 0), axis))
    frame = np.stack([first, np.cross(axis, first), axis])
    local = np.stack([sin * np.cos(phi), sin * np.sin(phi), cos + 0 * phi], axis=-1).reshape(-1, 3)
    weights = np.kron(np.diag(width[:, 0]), np.repeat(w, azimuths) * np.pi / azimuths)
    return local @ frame, weights


def integrate(result, weights):
    """Weighted sums of the variance. The views share their walks, so their errors add linearly at worst."""
    return weights @ result["variance"].values.ravel(), weights @ result["variance_stderr"].values.ravel()


def pooled(result, name="variance"):
    """The mean over views whose errors are independent, as those of photons in separate cones are, and its error."""
    errors = result[f"{name}_stderr"]
    return result[name].mean("view").values, np.sqrt((errors**2).sum("view").values) / errors.sizes["view"]


def slab_totals(shapes, area, edges=(-1, 0, 1), nodes=14, **settings):
    """Scattered reflectance and transmittance, and their errors."""
    directions, weights = band_directions(edges, nodes)
    weights = np.stack([weights[np.array(edges[:-1]) < 0].sum(0), weights[np.array(edges[:-1]) >= 0].sum(0)])
    return integrate(intensity(shapes, waves(), far(directions), **settings), weights / area)


def correlation_with_first(result):
    covariance = matrix(result)
    return np.abs(covariance[0]) ** 2 / (covariance[0, 0] * covariance.diagonal()).real


def grid(values, half_size, filter_type="trilinear", turn=None, **more):
    """A gridvolume that fills a centred box; ``values`` are indexed x, y, z."""
    half_size = np.array(half_size, float)
    to_world = (turn or transform()).translate((-half_size).tolist()).scale((2 * half_size).tolist())
    data = mi.TensorXf(np.ascontiguousarray(np.transpose(values), np.float32)[..., None])
    return {"type": "gridvolume", "data": data, "to_world": to_world, "filter_type": filter_type} | more


def uneven(sigma_t, albedo=1.0, g=0.0, phase=None):
    return medium(sigma_t, albedo, g, phase) | {"type": "heterogeneous"}


def beads(host_index):
    """Mie particles for a wavelength of 1: a complex amplitude, with side lobes."""
    return {"type": "mie", "radius": 0.8, "index": 1.59, "medium_index": host_index, "wavelength": 1.0}


def blend(weight, first, second):
    return {"type": "blendphase", "weight": weight, "first": first, "second": second}


def moving(phase=None, **motion):
    motion = {name: value if name == "diffusion" else text(value) for name, value in motion.items()}
    return {"type": "moving"} | ({"phase": phase} if phase else {}) | motion


def strong_error(covariance, truth, variance):
    """The relative L2 error of the entries that are correlated above 0.3."""
    scale = np.sqrt(np.multiply.outer(variance, variance))
    strong = np.abs(truth) > 0.3 * scale
    return relative_distance((covariance / scale)[strong], (truth / scale)[strong])


def beam(waist, focus=(0, 0, 0), direction=(0, 0, 1), **more):
    return {"type": "gaussianbeam", "waist": waist, "focus": text(focus), "direction": text(direction)} | more


def camera(aperture, half_width, width, height=None, centre=(0, 0, 0), degrees=0.0):
    """The light travels along +z, turned by ``degrees`` towards +x. Pixels are square."""
    film = {"type": "sensor_array", "width": width, "height": height or width}
    scale = [half_width, half_width * film["height"] / width, 1]
    to_world = transform().translate(list(centre)).rotate([0, 1, 0], degrees).scale(scale)
    return {"type": "camera", "numerical_aperture": aperture, "to_world": to_world, "film": film}


def across(degrees):
    """The frame of ``ring(degrees)``: x, y and the direction itself."""
    return np.stack([ring(degrees + 90), (0, 1, 0), ring(degrees)])


def volpath_intensity(shapes, source, views, half_width=2.2, spp=1024):
    """Radiant intensity from stock Mitsuba, in one view or averaged over several: radiance summed over an image."""
    views = np.atleast_2d(views)
    film = {"type": "hdrfilm", "width": 32, "height": 32, "pixel_format": "luminance", "rfilter": {"type": "box"}}
    sensor = {"type": "batch", "film": film | {"width": 32 * len(views)}}
    for n, view in enumerate(views):
        to_world = transform().look_at((10 * view).tolist(), [0, 0, 0], [0, 1, 0]).scale([half_width, half_width, 1])
        sensor[f"view{n}"] = {"type": "orthographic", "to_world": to_world, "film": film}
    scene = {
        "type": "scene",
        "integrator": {"type": "volpath", "max_depth": -1, "rr_depth": 1000},
        "emitter": {"type": "directional", "direction": source.tolist(), "irradiance": 1.0},
        "sensor": sensor,
    }
    loaded = mi.load_dict(scene | shapes)
    gc.collect()  # volpath traces every live plugin; those of earlier tests must not be freed meanwhile
    runs = [np.mean(mi.render(loaded, spp=spp // 8, seed=n).numpy()) * (2 * half_width) ** 2 for n in range(8)]
    return np.mean(runs), np.std(runs, ddof=1) / np.sqrt(8)


def estimator_of(scene):
    """Next-event estimation, with its pilots done."""
    problem = prepare(scene)[0].before_optics
    return NextEventEstimator(problem, tune_legs(problem))
