"""The unscattered beams that flat interfaces reflect and refract, each diffracted by its own outline."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np
import shapely

from mi_speckle.arrays import Array, download, plane_basis, upload, upload_vectors
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.geometry.triangles import area_vectors, onto_plane, outline, overlay, triangulate
from mi_speckle.legs.following import Followed, Follower
from mi_speckle.legs.specular.routes import RouteProgram, RouteTree, survey
from mi_speckle.mean.fourier import aperture_sum, kirchhoff_factor
from mi_speckle.mean.refinement import finest_shadow, refine
from mi_speckle.paths.flight import Flight
from mi_speckle.paths.free_waves import Targets
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.problem import Problem

_SURVEY_RAYS = 2**14


def specular_mean(problem: Problem, flight: Flight, source: Endpoints, views: Array, k: Array) -> Array:
    """The mean field of the reflected and refracted beams at each view.

    ``k`` has a wavenumber for each view, or one for all. ``k[0]`` must be the problem's wavenumber.
    """
    boundary = problem.boundary
    found = survey(source, np.zeros(1, int), flight, problem.settings.leg_threshold, _SURVEY_RAYS, to_scatterers=False)
    tree = found.tree
    follower = Follower(flight, RouteProgram(tree, flight), problem.settings)
    target = Targets(source.reversed(), problem)[mi.UInt32(0)]
    stand_off = 1e-5 * boundary.bounding_sphere[1]

    def trace_back(points: Array, routes: Array) -> tuple[Array, Followed]:
        """The optical depth of the whole path through each point of the last surface, and the trace to the source."""
        onward = np.array(tree.direction)[routes]
        start = upload_vectors((points + stand_off * onward) * (1, boundary.dimension - 2, 1))
        direction = upload_vectors(onward)
        trace = follower.follow(start, mi.UInt32(0), -direction, upload(mi.UInt32, routes), target, mi.Bool(True))
        beyond = flight.optical_depth(start, direction, mi.Float64(dr.inf), mi.Vector3f(0))
        trace.path -= dr.dot(start, direction)
        depths = dr.select(trace.valid, trace.optical_depth + beyond, mi.Complex2f(dr.inf, 0))
        dr.eval(depths, trace)
        return download(depths, len(points)).astype(complex), trace

    mean = np.zeros(len(views), complex)
    for route in found.routes[0][1:].tolist():
        corners = _footprint(boundary, tree, route, source.vectors[0]) if tree.index[route] == 1 else np.empty(0)
        if not len(corners):
            continue
        direction = tree.direction[route]
        corners, routes, depths = refine(
            corners, np.full(len(corners), route), direction, lambda *p: trace_back(*p)[0], finest_shadow(boundary)
        )
        central, trace = trace_back(corners.mean(axis=1), routes)
        areas = area_vectors(corners) / boundary.wall_height
        lit = int(np.argmax(np.abs(areas @ direction) * np.isfinite(central)))
        if np.isfinite(central[lit]):
            fresnel = complex(dr.slice(trace.fresnel.real, lit), dr.slice(trace.fresnel.imag, lit))
            excess = download(flight.group_excess(trace.retrace), len(central))[lit]
            phase = k * dr.slice(trace.path, lit) + (k - k[0]) * excess
            amplitude = fresnel * np.sqrt(dr.slice(trace.narrowing, lit)) * np.exp(1j * phase)
            mean += amplitude * aperture_sum(corners, depths, areas, direction, views, k)
    return -1j * kirchhoff_factor(k, boundary.dimension) * mean


def _footprint(boundary: Boundary, tree: RouteTree, route: int, source: Array) -> Array:
    """Triangles that cover the beam on a route's last surface, cut along the shadows of masks."""
    chain = tree.chain(route)
    directions = [source, *(tree.direction[event] for event in chain)]
    basis = plane_basis(directions[-1])

    def seen_at_exit(triangles: Array, stage: int) -> shapely.Geometry:
        for event, direction in zip(chain[stage:], directions[stage:], strict=False):
            triangles = onto_plane(triangles, direction, tree.normal[event], tree.offset[event])
        return outline(triangles @ basis.T)

    faces = boundary.faces
    surfaces = [seen_at_exit(faces.corners[faces.surface == tree.surface[e]], stage) for stage, e in enumerate(chain)]
    beam = shapely.intersection_all(surfaces)
    masks = boundary.masks.triangles if boundary.masks else []
    cuts = [seen_at_exit(mask, stage) for mask in masks for stage in range(len(directions))]
    if beam.area == 0:
        return np.empty((0, 3, 3))
    cells, covered = overlay([shapely.buffer(beam, 0), *(cut for cut in cuts if cut.area > 0)])
    flat = np.concatenate([np.empty((0, 3, 2)), *(triangulate(cell) for cell in cells[covered[:, 0]])]) @ basis
    return onto_plane(flat, directions[-1], tree.normal[route], tree.offset[route])
