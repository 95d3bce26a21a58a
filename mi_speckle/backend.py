"""The choice of a Mitsuba variant. An unusable variant raises an error before it can abort the process."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import drjit as dr
import mitsuba as mi

from mi_speckle.errors import LoadError, SpeckleError, warn

_INSTALL_LLVM = (
    "Install LLVM 15 or newer (Debian, Ubuntu: `sudo apt install libllvm15`; macOS: `brew install llvm`; "
    "conda: `conda install -c conda-forge llvmdev`). If it is installed, name its library: "
    "`export DRJIT_LIBLLVM_PATH=/path/to/libLLVM.so`."
)


def select_variant(name: str | None = None) -> None:
    """Activate the named variant; by default CUDA where it works, else LLVM."""
    if name is None:
        name = "cuda_ad_mono" if dr.has_backend(dr.JitBackend.CUDA) else "llvm_ad_mono"
        if name.startswith("cuda") and (failure := _optix_failure(name)):
            warn(f"The GPU cannot trace rays ({failure}), so LLVM is used. Give `-m llvm_ad_mono` to skip this test.")
            name = "llvm_ad_mono"
    if name not in mi.variants():
        known = ", ".join(v for v in mi.variants() if v.startswith(("llvm_", "cuda_")))
        raise SpeckleError(f"Mitsuba has no variant {name!r}. Choose one of: {known}.")
    require_usable(name)
    if name.startswith("cuda") and (failure := _optix_failure(name)):
        raise SpeckleError(f"Variant {name} cannot trace rays here ({failure}). Use `-m llvm_ad_mono`.")
    mi.set_variant(name)


def _optix_failure(variant: str) -> str | None:
    """Mitsuba's error if it cannot load a scene in a CUDA variant, or else None.

    Every CUDA scene needs OptiX, which WSL 2 and some drivers lack.
    """
    try:
        mi.set_variant(variant)
        mi.load_dict({"type": "scene", "shape": {"type": "sphere"}})
    except (RuntimeError, ImportError) as error:
        return re.sub(r"^.*\]\s*", "", str(error).splitlines()[0]).rstrip(".!")
    return None


def require_usable(variant: str | None) -> None:
    """Raises an error unless the variant is an LLVM or CUDA one whose backend works on this machine."""
    if variant is None or not variant.startswith(("llvm_", "cuda_")):
        raise SpeckleError(
            f"mi-speckle needs an llvm_* or cuda_* variant, not {variant}. Call "
            "mi.set_variant('llvm_ad_mono') before loading the scene, or give the command `-m llvm_ad_mono`."
        )
    if variant.startswith("cuda_"):
        if not dr.has_backend(dr.JitBackend.CUDA):
            raise SpeckleError(
                f"Variant {variant} needs an NVIDIA GPU and driver, and Dr.Jit found none. Use `-m llvm_ad_mono`."
            )
        return
    if not dr.has_backend(dr.JitBackend.LLVM):
        raise SpeckleError(f"LLVM is missing, or too old for Dr.Jit to load. {_INSTALL_LLVM}")
    refuse_llvm_that_aborts(variant)


def refuse_llvm_that_aborts(variant: str) -> None:
    """Raises an error if Dr.Jit 1.5 or newer would use an LLVM older than 17.

    Call it before loading a scene, since loading a mesh with smooth normals already compiles a kernel.
    """
    if not variant.startswith("llvm_") or tuple(map(int, dr.__version__.split(".")[:2])) < (1, 5):
        return
    if (llvm := dr.detail.llvm_version()[0]) < 17:
        raise LoadError(
            f"Dr.Jit {dr.__version__}, which came with Mitsuba {mi.__version__}, aborts the process under LLVM {llvm}. "
            "Run `pip install mitsuba==3.9.0`, or install LLVM 19 (Debian, Ubuntu: `sudo apt install libllvm19`). If "
            "that is installed, name its library in DRJIT_LIBLLVM_PATH."
        )


@contextmanager
def worker_threads() -> Iterator[None]:
    """Mitsuba reads and writes EXR files on Dr.Jit's worker threads, and would wait forever if there were none."""
    threads = dr.thread_count()
    dr.set_thread_count(max(threads, 2))
    try:
        yield
    finally:
        dr.set_thread_count(threads)
