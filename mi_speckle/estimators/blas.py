"""BLAS's cherk without the interpreter's lock, which SciPy's Python wrapper holds throughout."""

import ctypes

import numpy as np
from scipy import LowLevelCallable
from scipy.linalg import cython_blas

from ..arrays import Array

_capsule = LowLevelCallable.from_cython(cython_blas, "cherk")
_address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_cherk = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 10)(_address(_capsule.function, _capsule.signature.encode()))


def add_products(total: Array, terms: Array) -> None:
    """Adds terms^H terms to the lower triangle of ``total``, a C-ordered complex64 matrix."""
    assert total.dtype == np.complex64 and total.flags.c_contiguous and total.shape == terms.shape[1:] * 2
    terms = np.ascontiguousarray(terms, np.complex64)
    rows, size = (ctypes.byref(ctypes.c_int(side)) for side in terms.shape)
    one = ctypes.byref(ctypes.c_float(1))
    # BLAS sees each C-ordered matrix as its transpose.
    _cherk(b"U", b"N", size, rows, one, terms.ctypes.data, size, one, total.ctypes.data, size)
