import gc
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
    # Idle threads of BLAS, FINUFFT and Dr.Jit spin, and would starve the other worker.
    os.environ["OMP_NUM_THREADS"] = "1"
    threadpool_limits(1)
    dr.set_thread_count(1)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # later collections then skip all that the imports have made


@pytest.fixture
def threads():
    """Several threads, for a test that a race between them would fail."""
    before = dr.thread_count()
    dr.set_thread_count(max(before, 2))
    yield
    dr.set_thread_count(before)


@pytest.fixture(autouse=True)
def restore_variant():
    yield
    mi.set_variant(VARIANT)
