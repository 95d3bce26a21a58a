"""Newton's method for the direction in which a leg leaves its vertex.

A trial tube is traced to its last interface. There the law of refraction or reflection must send it to the endpoint: N
x (n d - n_e e) = 0. N is the normal, d the tube's direction, e the direction to the endpoint, and n and n_e are the
indices along d and e. Unlike the distance by which a ray misses, this residual is smooth at the critical angle.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from mi_speckle.arrays import tangents
from mi_speckle.legs.following import Focus
from mi_speckle.legs.specular.tubes import OPENING, Tube
from mi_speckle.paths.free_waves import Target
from mi_speckle.paths.interfaces import Interface

_TOLERANCE = 1e-7
_LONGEST_STEP = 0.5
# Geometric optics is infinite on a caustic, so a leg's intensity is capped at this multiple of an unfocused leg's.
CAUSTIC_GAIN = 300


@dataclass
class Trial:
    """A tube at its last interface.

    Attributes:
        valid: Whether it got there by the required events.
        tube: Its rays, before they cross the interface.
        normals: The shading normal at each ray.
        index: The refractive index on the side that it comes from.
        length: The geometric length from the vertex, in scene units.
        caustics: The number of caustics that it has passed.
    """

    valid: mi.Bool
    tube: Tube
    normals: list[mi.Vector3d]
    index: mi.Float64
    length: mi.Float64
    caustics: mi.UInt32


def _residuals(trial: Trial, target: Target) -> list[mi.Vector3d]:
    """N x (n d - n_e e) for each ray of a trial tube."""
    rays = zip(trial.tube.origins, trial.tube.directions, trial.normals, strict=True)
    return [dr.cross(n, d * trial.index - target.seen_from(o)[0] * target.index) for o, d, n in rays]


def newton_step(error: mi.Vector3d, first: mi.Vector3d, second: mi.Vector3d, dimension: int) -> tuple:
    """The least-squares (a, b) for which error + a first + b second = 0."""
    aa, ae = dr.dot(first, first), dr.dot(first, error)
    if dimension == 2:
        return -ae / aa, 0 * ae
    ab, bb, be = dr.dot(first, second), dr.dot(second, second), dr.dot(second, error)
    scale = dr.rcp(aa * bb - ab * ab)
    return (ab * be - bb * ae) * scale, (ab * ae - aa * be) * scale


@dr.syntax
def solve(
    trace: Callable[[mi.Vector3d], Trial],
    target: Target,
    guess: mi.Vector3d,
    fallback: mi.Vector3d,
    site_index: mi.Float64,
    dimension: int,
    most_failures: int,
    active: mi.Bool,
) -> tuple[mi.Bool, mi.Vector3d, Focus, mi.Bool]:
    """Finds the direction in which a leg must leave its vertex to reach the target.

    Args:
        trace: Traces a tube from the vertex, in a given direction, to its last interface.
        target: The endpoint.
        guess: The first direction to try.
        fallback: A first guess that cannot be traced moves half way to this direction.
        site_index: The refractive index at the vertex.
        dimension: 2 or 3.
        most_failures: A step that does not reduce the residual is halved, at most this many times in a row.
        active: The lanes to solve.

    Returns:
        Whether the method converged, the direction, the tube's focus, and whether the last event is a reflection.
    """
    searching, steps, failures = mi.Bool(active), mi.UInt32(0), mi.UInt32(0)
    direction, best, least = mi.Vector3d(guess), mi.Vector3d(fallback), mi.Float64(dr.inf)
    focus, reflects = Focus(mi.Float(0), mi.Float(0), mi.UInt32(0)), mi.Bool(False)
    while dr.hint(searching, label="newton", exclude=[trace, target, site_index]):
        trial = trace(direction)
        residual, first, second = _residuals(trial, target)
        size = dr.norm(residual)
        better = trial.valid & (size < least)
        a, b = newton_step(residual, first - residual, second - residual, dimension)
        a, b = a * OPENING, b * OPENING
        across, up = tangents(direction, dimension)
        stepped = direction + (across * a + up * b) * dr.minimum(1, _LONGEST_STEP * dr.rsqrt(a * a + b * b))
        best, least = dr.select(better, direction, best), dr.select(better, size, least)
        failures = dr.select(better, 0, failures + 1)
        searching = (least > _TOLERANCE) & (failures < most_failures) & (steps < 4 * most_failures)
        reflects = trial.index == target.index
        focus = _focus(trial, target, reflects, site_index, dimension)
        direction = dr.normalize(dr.select(better, stepped, direction + best))
        steps = steps + 1
    return least <= _TOLERANCE, best, focus, reflects


def _focus(trial: Trial, target: Target, reflects: mi.Bool, site_index: mi.Float64, dimension: int) -> Focus:
    """The spread of a trial tube at the target, after its last event, and the number of caustics on its path."""
    rays = zip(trial.tube.directions, trial.normals, strict=True)
    tube = trial.tube.bent([Interface.of(d, n, trial.index / target.index) for d, n in rays], reflects)
    distance = target.seen_from(tube.origins[0])[1]
    c0, c1, c2 = tube.area()
    # The tube's size is an area at a point endpoint, and a solid angle at a distant one.
    area = dr.abs(dr.select(target.is_point, c0 + distance * (c1 + distance * c2), c2 if dimension == 3 else c1))
    spread = mi.Float(OPENING**2 / area * (site_index / target.index) ** (dimension - 1))
    unfocused = dr.select(target.is_point, mi.Float(dr.rcp(trial.length + distance)) ** (dimension - 1), 1)
    caustics = trial.caustics + tube.caustics(dr.select(target.is_point, distance, 1e6 * trial.length))
    return Focus(spread, dr.minimum(spread, CAUSTIC_GAIN * unfocused), caustics)
