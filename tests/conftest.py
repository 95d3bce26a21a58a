import drjit as dr
import mitsuba as mi
import pytest
from hypothesis import HealthCheck, settings

import mi_speckle  # noqa: F401  (registers the plugins)

VARIANT = "cuda_ad_mono" if dr.has_backend(dr.JitBackend.CUDA) else "llvm_ad_mono"
mi.set_variant(VARIANT)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def restore_variant():
    yield
    mi.set_variant(VARIANT)
