"""The method.

Averaged over the particles' positions, two paths stay correlated only if they visit the same particles, in the same or
the reversed order. So the covariance between (source, view) pairs is an integral over one shared sub-path x_1 ... x_B,
which a random walk samples. Each of its vertices gives a term, a vector a over the pairs (i, v):

    B = 1:   a = L(x, i) s L(x, v)                            weight = sigma_s / (q(x) n^2)
    B > 1:   a = P(x_1, i) P(x_B, v) + P(x_B, i) P(x_1, v)    weight = 1 / (n_B^2 h(x_1, w_1) + n_1^2 h(x_B, -w_B))

L is a leg, the next-event connection from a vertex to an endpoint; s is the particle's amplitude, and P = L s. The
second product is the reversed path. The weight is the MIS weight of the balance heuristic, as either end could have
begun the walk; q and h are the densities with which walks begin, and n the indices at the two ends. Over N walks,

    covariance = sum of weight a a^H / N,        field = sum of sqrt(weight / N) z a,

with a random phase z for each term. ``reference/box.py`` has all of this for a box, in NumPy.

The stages are those of a volume path tracer:

1. Sample the first vertex and direction, mostly from the sources' light (``paths/starts.py``).
2. Sample the distance to a collision, or else cross a surface (``paths/walk.py``, ``paths/stepper.py``).
3. Sample absorption, and then the phase function for the next direction (the same files).
4. Possibly split the path, or end it by Russian roulette (``paths/guiding/``, ``estimators/roulette.py``).
5. Connect each vertex to the sources and views by next-event estimation (``legs/``, ``terms/connections.py``).
6. Weight the term by MIS (``estimators/next_event.py``).
7. Add the term to the film, at every time and wavelength (``terms/frames.py``, ``film/``).

Where legs cannot be found, photons repeat stages 2 and 3 until they leave towards a view (``estimators/photons/``).
"""

from __future__ import annotations

from mi_speckle.film.film import Film
from mi_speckle.terms.estimator import Estimator


def add_walks(estimator: Estimator, film: Film, walks: range, seed: int) -> None:
    """Add a batch of walks to a film. Each step is lazy, so memory is bounded however many they are."""
    # Stages 1 to 4, then 5 and 6, then 7.
    paths = estimator.sample_paths(walks, seed, film.note_cut)
    terms = (chunk for part in paths for chunk in estimator.evaluate(part, seed, film.views_at_a_time))
    film.add(walks, terms)
