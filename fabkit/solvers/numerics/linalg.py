"""Linear algebra on blocks of fields, in single or double precision.

A block is an array whose first axis counts fields and whose other axes hold each field's expansion
coefficients. The iterative solvers work in single precision where they can, which halves the memory traffic,
so whatever multiplies a block is first cast to the block's precision.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fabkit.core.arrays import Floats

Fields = NDArray[Any]
"""A block of fields or a matrix between fields: real or complex, in single or double precision."""


def is_single_precision(values: Fields) -> bool:
    """Return whether the array is of type float32 or complex64."""
    return values.dtype.char in "fF"


def to_single_precision(values: Fields) -> Fields:
    """Return the array as float32, or as complex64 if it is complex. It is copied only if necessary."""
    return values.astype(np.complex64 if np.iscomplexobj(values) else np.float32, copy=False)


def to_double_precision(values: Fields) -> Fields:
    """Return a copy of the array as float64, or as complex128 if it is complex."""
    return values.astype(np.result_type(values, np.float64))


def match_precision(reference: Fields, values: Fields) -> Fields:
    """Return `values` in single precision if `reference` is in single precision, and otherwise unchanged."""
    return to_single_precision(values) if is_single_precision(reference) else values


def flatten_fields(fields: Fields) -> Fields:
    """Return the block as a matrix with one row for each field."""
    return fields.reshape(len(fields), -1)


def combine_fields(coefficients: Fields, fields: Fields) -> Fields:
    """Return the linear combinations Σj coefficients[i, j] fields[j], in the precision of `fields`."""
    return (match_precision(fields, coefficients) @ flatten_fields(fields)).reshape(-1, *fields.shape[1:])


def overlap_matrix(left: Fields, right: Fields) -> Fields:
    """Return the matrix of the inner products left[i]† right[j] between two blocks."""
    return flatten_fields(left).conj() @ flatten_fields(right).T


def inner_products(left: Fields, right: Fields) -> Floats:
    """Return Re(left[i]† right[i]) for each field i of two blocks with three axes."""
    return np.vecdot(left, right).real.sum(axis=1)


def canonical_orthogonalization(gram: Fields, threshold: float) -> Fields:
    """Return the coefficients (rank, fields) of orthonormal combinations of fields with this Gram matrix.

    This is Löwdin's canonical orthogonalization. Eigenvectors of `gram` whose eigenvalue is at most
    `threshold` are combinations of the fields that nearly vanish, and are dropped.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(gram)
    independent = eigenvalues > threshold
    return (eigenvectors[:, independent] / np.sqrt(eigenvalues[independent])).T


def hermitian_from_lower(matrices: Fields) -> Fields:
    """Return the Hermitian matrices (..., n, n) that have the lower triangles of `matrices`."""
    return np.tril(matrices) + np.tril(matrices, -1).conj().mT


def batch_slices(count: int, batch_size: int) -> list[slice]:
    """Return the slices that cut `count` rows into consecutive batches of at most `batch_size`."""
    return [slice(start, start + batch_size) for start in range(0, count, batch_size)]
