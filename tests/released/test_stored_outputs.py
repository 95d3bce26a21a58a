"""A seed's result for every kind of scene. After a change that is meant to alter them, run this file to store anew."""

import warnings

import numpy as np
import pytest

import conftest  # noqa: F401  (sets the variant when this file is run)
import mi_speckle
from helpers import DATA
from seeded_scenes import STORED

STORE = DATA / "stored_outputs.npz"


def outputs(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mi_speckle.SpeckleWarning)
        result = mi_speckle.render(STORED[name](), samples=300, seed=7)
    kept = [key for key in result if key in ("field", "mean") or key.endswith("ariance")]
    return {f"{name}/{key}": result[key].values.ravel()[:: 1 + result[key].size // 64] for key in kept}


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(STORED))
@pytest.mark.usefixtures("threads")
def test_a_seed_gives_the_stored_result(name):
    """300 walks leave a noise of 10% or more. Another processor rounds a few of them onto other ways."""
    with np.load(STORE) as stored:
        for key, values in outputs(name).items():
            np.testing.assert_allclose(values, stored[key], atol=0.02 * np.abs(np.nan_to_num(stored[key])).max())


if __name__ == "__main__":
    np.savez_compressed(STORE, **{key: values for name in STORED for key, values in outputs(name).items()})
