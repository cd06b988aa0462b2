"""Matrix products and eigenvectors whose bits depend on the matrices alone.

BLAS and LAPACK add up in an order that changes with the number of their threads, which differs
between a Dask worker and a script.
"""

import math

import numpy as np

from panelvar._jit import kernel
from panelvar._types import Floats

_NEGLIGIBLE = 1e-15  # of the trace
_SPANNED = 1e-9  # of a row
_MOST_SWEEPS = 50


def product(left: Floats, right: Floats) -> Floats:
    """Return `left @ right`. It is quickest if `right` is wide and in C order."""
    result = np.zeros((len(left), right.shape[1]))
    _add_product(np.ascontiguousarray(left), np.ascontiguousarray(right), result)
    return result


def eigen(symmetric: Floats) -> tuple[Floats, Floats]:
    """Return a small symmetric matrix's eigenvalues, falling, and its eigenvectors as rows."""
    matrix, vectors = np.array(symmetric, float, order="C"), np.eye(len(symmetric))
    _diagonalise(matrix, vectors)
    order = np.argsort(-matrix.diagonal(), kind="stable")
    return matrix.diagonal()[order], vectors[order]


def orthonormal(rows: Floats) -> Floats:
    """Gram and Schmidt's basis of the rows. A row that the earlier ones span becomes zero."""
    basis, sizes = rows.copy(), np.sqrt((rows * rows).sum(axis=1))
    for number, row in enumerate(basis):
        size, later = math.sqrt((row * row).sum()), basis[number + 1 :]
        row *= 1 / size if size > _SPANNED * sizes[number] else 0.0
        later -= (later * row).sum(axis=1)[:, None] * row
    return basis


@kernel
def _add_product(left: Floats, right: Floats, result: Floats) -> None:
    inner = len(right)
    # Four rows of `right` at a time stay in the cache, and save three quarters of the stores.
    for k in range(0, inner - 3, 4):
        r0, r1, r2, r3 = right[k], right[k + 1], right[k + 2], right[k + 3]
        for i in range(len(left)):
            a, b, c, d = left[i, k], left[i, k + 1], left[i, k + 2], left[i, k + 3]
            row = result[i]
            for j in range(len(row)):
                row[j] += (a * r0[j] + b * r1[j]) + (c * r2[j] + d * r3[j])
    for k in range(inner - inner % 4, inner):
        for i in range(len(left)):
            for j in range(right.shape[1]):
                result[i, j] += left[i, k] * right[k, j]


@kernel
def _diagonalise(matrix: Floats, vectors: Floats) -> None:
    """Jacobi's method: rotate pairs of axes until nothing is left off the diagonal."""
    size, negligible = len(matrix), _NEGLIGIBLE * np.abs(np.diag(matrix)).sum()
    for _ in range(_MOST_SWEEPS):
        is_done = True
        for p in range(size):
            for q in range(p + 1, size):
                if abs(matrix[p, q]) <= negligible:
                    continue
                is_done = False
                gap = (matrix[q, q] - matrix[p, p]) / (2 * matrix[p, q])
                tangent = math.copysign(1.0, gap) / (abs(gap) + math.sqrt(gap * gap + 1))
                cosine = 1 / math.sqrt(tangent * tangent + 1)
                sine = tangent * cosine
                for k in range(size):
                    x, y = matrix[k, p], matrix[k, q]
                    matrix[k, p], matrix[k, q] = cosine * x - sine * y, sine * x + cosine * y
                for rows in (matrix, vectors):
                    for k in range(size):
                        x, y = rows[p, k], rows[q, k]
                        rows[p, k], rows[q, k] = cosine * x - sine * y, sine * x + cosine * y
        if is_done:
            return
