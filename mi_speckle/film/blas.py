"""Complex matrix products, by BLAS and without the interpreter's lock, which SciPy's wrappers hold throughout."""

import ctypes
from collections.abc import Callable, Iterable
from functools import cache

import numpy as np
from scipy import LowLevelCallable
from scipy.linalg import cython_blas

from mi_speckle.arrays import Array

_ROWS_IN_CACHE = 128
_SIDE_WORTH_SPLITTING = 256


def transposed_product(a: Array, b: Array) -> Array:
    """a^T b. For large matrices, by three real products in place of four."""
    if min(*a.shape, *b.shape) < _SIDE_WORTH_SPLITTING:
        return a.T @ b
    x, y, u, v = (part.copy() for part in (a.real, a.imag, b.real, b.imag))
    reals, imaginaries = x.T @ u, y.T @ v
    x += y
    u += v
    mixed, product = x.T @ u, np.empty(reals.shape, np.result_type(a, b))
    mixed -= reals
    np.subtract(reals, imaginaries, out=product.real)
    np.subtract(mixed, imaginaries, out=product.imag)
    return product


def hermitian_triangle(stacks: Iterable[Array], size: int) -> Array:
    """The lower triangle of the sum of a^H a over complex matrices a with ``size`` columns.

    With a = x + iy and m = x^T y, that is (x + y)^T (x + y) - m - m^T + i (m - m^T): three quarters of cherk's work.
    """
    squares, mixed = np.zeros((2, size, size), np.float32)
    side, one = ctypes.byref(ctypes.c_int(size)), ctypes.byref(ctypes.c_float(1))
    for stack in stacks:
        assert stack.shape[1:] == (size,)
        x, y = (np.array(part, np.float32, order="C") for part in (stack.real, stack.imag))
        rows, left, right = ctypes.byref(ctypes.c_int(len(stack))), x.ctypes.data, y.ctypes.data
        # BLAS sees each C-ordered matrix as its transpose.
        _routine("sgemm", 13)(b"N", b"T", side, side, rows, one, right, side, left, side, one, mixed.ctypes.data, side)
        x += y
        _routine("ssyrk", 10)(b"U", b"N", side, rows, one, left, side, one, squares.ctypes.data, side)
    total = np.zeros((size, size), np.complex64)
    for start in range(0, size, _ROWS_IN_CACHE):
        band, before = slice(start, start + _ROWS_IN_CACHE), slice(start + _ROWS_IN_CACHE)
        turned = mixed[before, band].T.copy()
        np.subtract(mixed[band, before], turned, out=total.imag[band, before])
        turned += mixed[band, before]
        np.subtract(squares[band, before], turned, out=total.real[band, before])
        total[band, band] = np.tril(total[band, band])
    return total


@cache
def _routine(name: str, arguments: int) -> Callable[..., None]:
    capsule = LowLevelCallable.from_cython(cython_blas, name)
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    address = address_of(capsule.function, capsule.signature.encode())
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)
