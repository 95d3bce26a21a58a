"""The importance of a place: about what light there will bring to the far end of its path.

It is the fluence that diffusion theory gives with the views as sources, each as strong as it is dim, so that all reach
a like relative error. Any positive importance leaves a render unbiased; a poor one only makes it noisier.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import drjit as dr
import mitsuba as mi
import numpy as np
from scipy.ndimage import maximum_filter
from threadpoolctl import threadpool_limits

from mi_speckle import tuning
from mi_speckle.arrays import Array, Column, spaced_indices
from mi_speckle.paths.guiding.diffusion import DiffusionSolver, coefficients_at
from mi_speckle.paths.guiding.first_collisions import FirstCollisions
from mi_speckle.paths.guiding.gates import GateGuide
from mi_speckle.paths.guiding.lattice import Lattice
from mi_speckle.problem.problem import Problem
from mi_speckle.progress import stage

_EASY_GAIN = 4  # the importance at a view, against that at the source
_SPILL = 0.2  # of a cell's light into its neighbours, which its few rays may have missed


class Guide:
    """A table of importance for each group of sources, one that leads back from the views, and an even one.

    Attributes:
        groups: Each source's table.
        gain: The most by which the importance at a view exceeds that at a source.
        arriving_weights: Sources x views: of a typical strong term. It is high where a short cut, such as a slab's side
            wall, brings much of the light.
    """

    def __init__(
        self,
        problem: Problem,
        sources: Sequence[FirstCollisions | None],
        views: Sequence[FirstCollisions | None],
        boosts_views: bool = True,
    ):
        """Each list has None for an endpoint whose light meets no medium, and at least one other.

        With ``boosts_views``, walks are split further near each view.
        """
        stage("solving for the guide")
        all_collisions = [collisions for collisions in (*sources, *views) if collisions is not None]
        lit = np.concatenate([collisions.points[:256] for collisions in all_collisions])
        _, sigma_t, absorption, transport = coefficients_at(problem, lit)
        step = 1 / max(float(np.median(transport)), 1 / problem.boundary.bounding_sphere[1])
        decay = float(np.sqrt(3 * np.median(absorption) / step))
        finest = step / 2 if problem.adds_powers else min(step / 2, 1 / np.median(sigma_t))
        lattice_of = partial(Lattice, problem.boundary, all_collisions, finest, max(step, 0.5 / max(decay, 1e-30)))
        self.lattice = lattice_of(tuning.MOST_GUIDE_CELLS)
        self._diffusion = DiffusionSolver(problem, self.lattice, step, lit)
        self.groups, leaders = _grouped(sources, step)
        seen = np.array([self._diffusion.powers_of(collisions) for collisions in views])
        landings = np.array([self._diffusion.powers_of(collisions, onward=False) for collisions in views])
        bright = np.array([self._diffusion.powers_of(collisions, onward=False, dimmed=True) for collisions in views])
        last_steps = self._boost_near(views if boosts_views else [], step)
        tables, chances, gains, arriving, back = [], [], [], [], 0.0
        with threadpool_limits(1):  # so that a seed fixes every digit
            for leader in leaders:
                lit_cells = self._diffusion.powers_of(leader)
                fluence = self._diffusion.solve(lit_cells)
                signals = seen @ fluence
                strengths = np.divide(1, signals, np.zeros(len(seen)), where=signals > 0)
                strengths *= 1 + tuning.BOOST_FOR_DIM_VIEWS * np.log(signals.max() / np.maximum(signals, 1e-300))
                importance = self._diffusion.solve(strengths @ seen)
                start = lit_cells @ importance
                table, chance = importance / start, self._chances(strengths @ landings, importance)
                # Dim views would leave those that need no guiding with few, heavy terms.
                easy = strengths * (seen @ table < _EASY_GAIN)
                if easy.any() and not problem.adds_powers:
                    own = self._diffusion.solve(easy @ seen)
                    table = np.maximum(table, np.sqrt(own / (lit_cells @ own)))  # the root makes roulette gentler
                    chance = np.maximum(chance, self._chances(easy @ landings, own))
                tables.append(table * last_steps)
                chances.append(chance)
                weights = 1 / np.maximum(tables[-1] * chance, 1e-300)
                arriving.append(bright @ (fluence * weights) / np.maximum(landings @ fluence, 1e-300))
                gains.append((seen @ importance).max() / start)
                back = back + fluence * strengths.sum() / start
        lights = np.sum([self._diffusion.powers_of(leader, onward=False) for leader in leaders], axis=0)
        # So large that a walk from a view always takes its own start as 1.
        tables.append(back * 1e10 / np.max(back) * self._boost_near(leaders, step))
        chances.append(self._chances(lights, self._diffusion.solve(lights)))
        tables.append(np.ones_like(lights))
        chances.append(np.ones_like(lights))
        self.gain, self.arriving_weights = float(max(gains)), np.array(arriving)[self.groups]
        self.way_back, self.unguided = len(leaders), len(leaders) + 1
        self._importance, self._chance = (Column(mi.Float, np.concatenate(part)) for part in (tables, chances))
        self._cell_count, self._gates = dr.opaque(mi.UInt32, len(lights)), None
        if problem.settings.gates:
            with threadpool_limits(1):
                coarse = DiffusionSolver(problem, lattice_of(tuning.MOST_GATE_CELLS), step, lit)
                self._gates = GateGuide(
                    problem, coarse, leaders, [collisions for collisions in views if collisions is not None]
                )
            self.gain, self.arriving_weights = self.gain * self._gates.gain, 2 * self.arriving_weights

    def importance_at(self, table: mi.UInt32, point: mi.Vector3f, length: mi.Float64 | None) -> mi.Float:
        """``length`` is the optical length so far, which matters only to gates."""
        steady = self._importance[self._row(table, point)]
        return steady if self._gates is None or length is None else steady * self._gates.factor(table, point, length)

    def chance_at(self, table: mi.UInt32, point: mi.Vector3f) -> mi.Float:
        """That a vertex is worth its legs."""
        return self._chance[self._row(table, point)]

    def _row(self, table: mi.UInt32, point: mi.Vector3f) -> mi.UInt32:
        return table * self._cell_count + self.lattice.cell_at(point)

    def _boost_near(self, all_collisions: Sequence[FirstCollisions | None], step: float) -> Array:
        """Few branches that come close to a small endpoint count, and steps there are cheap. So more are taken."""
        points, nearness = self.lattice.points((0.5, 0.5, 0.5)), np.zeros(self.lattice.volumes.size)
        for collisions in (collisions for collisions in all_collisions if collisions is not None):
            distances = np.linalg.norm(points - collisions.middle, axis=1) + collisions.spread
            nearness = np.maximum(nearness, 1 / (1 + (distances / (tuning.NEAR_A_VIEW * step)) ** 2))
        return 1 + tuning.BOOST_NEAR_A_VIEW * nearness

    def _chances(self, landings: Array, importance: Array) -> Array:
        """That a vertex is worth its legs: by what they bring at once, against all that its walk will still bring."""
        density = landings.reshape(self.lattice.shape) / self.lattice.volumes
        density = np.maximum(density, _SPILL * maximum_filter(density, 3)).ravel()
        share = density / np.maximum(self._diffusion.sigma_t * importance, 1e-300)
        return np.clip(share / tuning.WEAK_SHARE_OF_IMPORTANCE, tuning.LEAST_GUIDED_CHANCE, 1)


def _grouped(sources: Sequence[FirstCollisions | None], step: float) -> tuple[Array, list[FirstCollisions]]:
    """Sources that light about the same place share a table."""
    leaders: list[FirstCollisions] = []
    for collisions in sources:
        if collisions is not None and all(
            _apart(collisions, leader) > 2 * step + collisions.spread / 2 for leader in leaders
        ):
            leaders.append(collisions)
    leaders = [leaders[row] for row in spaced_indices(len(leaders), tuning.MOST_GUIDE_TABLES)]
    nearest = [
        0 if collisions is None else np.argmin([_apart(collisions, leader) for leader in leaders])
        for collisions in sources
    ]
    return np.array(nearest), leaders


def _apart(first: FirstCollisions, second: FirstCollisions) -> float:
    return float(np.linalg.norm(first.middle - second.middle)) + abs(first.spread - second.spread)
