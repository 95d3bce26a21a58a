"""A new sum along the path needs only its place in the history, its step, and one variable."""

from dataclasses import replace

import pytest

from helpers import far, medium, moving, render, ring, slab, slow
from mi_speckle.paths.stepper import Stepper
from mi_speckle.problem.variables import VARIABLES, Variable
from tissues import PENCIL, fibres


@pytest.mark.filterwarnings("ignore:.*undersampled")
@pytest.mark.parametrize(
    ("sensor", "method"),
    [slow(far(ring([20])), "photons"), slow(fibres([(0, 0, 0.5)], 2.0), "auto"), (far(ring([20])), "legs")],
)
def test_a_variable_sums_the_power_times_a_part_of_the_history(sensor, method, monkeypatch):
    """Here the sum counts the turns. Legs leave out those at a path's two ends, which their amplitudes hold."""
    scatter = Stepper.scatter

    def counting(self, photon, kind, history, *others):
        counted = history if history.drift is None else replace(history, drift=history.drift + 1)
        return *scatter(self, photon, kind, history, *others)[:2], counted

    monkeypatch.setattr(Stepper, "scatter", counting)
    monkeypatch.setitem(VARIABLES, "turns", Variable("turns", weighted_by="drift"))
    body = slab(medium(3.0, phase=moving(velocity=(0, 0, 1e-9))), 40)
    result = render(body, PENCIL, sensor, samples=2000, times=[0, 1], method=method, min_depth=5, max_depth=5)
    assert result["turns"].item() == pytest.approx((3 if method == "legs" else 5) * result["variance"].item(), rel=1e-5)
