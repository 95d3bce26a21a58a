"""The scenes of the files in tests/data/released, which release 0.1.0 wrote."""

from helpers import box, far, image, load, medium, ring, sphere, transform, waves


def cube(**settings):
    return load(box((1, 1, 1), medium(2.0)), waves(), far(ring([0, 0.01, 90])), **{"samples": 4000} | settings)


def layers(**settings):
    """That release took these shapes in another order than this one does."""
    shapes = [
        box((2, 2, 0.25), medium(sigma_t), centre=(0, 0, z)) for sigma_t, z in ((1.0, 0.5), (3.0, 0), (1.0, -0.5))
    ]
    mask = {
        "type": "rectangle",
        "bsdf": {"type": "diffuse", "reflectance": 0.0},
        "to_world": transform().translate([0, 0, -2]),
    }
    return load([*shapes, mask], waves(), far(ring([20, 160])), **{"samples": 4000} | settings)


def picture():
    return load(box((1, 1, 1), medium(2.0)), waves(), image(0.1, 12), integrator="speckle_field", samples=4000)


def drop():
    """This release would choose photons."""
    return load(sphere(1.0, medium(1.5, 0.95, 0.5), index=1.33), waves(), far(ring([60])), samples=4000)


PART_WAY = {"layers": layers, "picture": picture, "drop": drop}
