import os

import drjit as dr
import mitsuba as mi
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

import mi_speckle  # noqa: F401  (registers the plugins)

VARIANT = "cuda_ad_mono" if dr.has_backend(dr.JitBackend.CUDA) else "llvm_ad_mono"
mi.set_variant(VARIANT)

if "PYTEST_XDIST_WORKER" in os.environ:
    threadpool_limits(1)  # idle BLAS threads spin, and would starve the other worker

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def restore_variant():
    yield
    mi.set_variant(VARIANT)
