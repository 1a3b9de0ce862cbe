"""The compiled loops for blocks of layers; see `blocks` for their matrices and the fields (E, G)."""

import math

import numpy as np

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.core.compiled import inlined, kernel
from fabkit.solvers.tmm.kernels import SMALL_HALF_TURNS, cos_sin, cos_sin_small, total

MOST_COLUMNS = 256
"""Nodes or wavelengths in one call."""

# The working arrays are rows of one array, so that the compiler sees that they do not overlap. The first
# four hold a matrix, or the real and imaginary parts of a field.
_A, _B, _C, _D, _SPATIAL, _SUM, _GAIN, _DOUBT, _SIZE, _PHASE, _WORST, _ROWS = (
    (MOST_COLUMNS + 8) * row for row in range(12)
)
_LOG_EVERY = 32  # blocks; the product of so many gains cannot overflow


@inlined
def _add_layer(work: Floats, w: int, phase: tuple[float, float], y: float, inverse_y: float) -> None:
    cos, sin = phase
    upper, lower = sin * inverse_y, sin * y
    a, b, c, d = work[_A + w], work[_B + w], work[_C + w], work[_D + w]
    work[_A + w], work[_B + w] = a * cos - b * lower, a * upper + b * cos
    work[_C + w], work[_D + w] = c * cos - d * lower, c * upper + d * cos


@kernel
def lossless_matrices(path: Floats, admittance: Floats, edges: Ints, spatial: Floats) -> Floats:
    """The matrices (2, 2, blocks, nodes) of the layers between each two `edges`.

    `path` is q d, `admittance` is Y/Y₀, and `spatial` is 2/λ at each node, the largest first.
    """
    count = len(spatial)
    work, matrices = np.empty(_ROWS), np.empty((2, 2, len(edges) - 1, count))
    for block in range(len(edges) - 1):
        for w in range(count):
            work[_A + w], work[_B + w], work[_C + w], work[_D + w], work[_SPATIAL + w] = (
                1.0,
                0.0,
                0.0,
                1.0,
                spatial[w],
            )
        for layer in range(edges[block], edges[block + 1]):
            length, y, inverse_y = path[layer], admittance[layer], 1 / admittance[layer]
            if length * spatial[0] <= SMALL_HALF_TURNS:
                for w in range(count):
                    _add_layer(work, w, cos_sin_small(length * work[_SPATIAL + w]), y, inverse_y)
            else:
                for w in range(count):
                    _add_layer(work, w, cos_sin(length * work[_SPATIAL + w]), y, inverse_y)
        for w in range(count):
            matrices[0, 0, block, w], matrices[0, 1, block, w] = work[_A + w], work[_B + w]
            matrices[1, 0, block, w], matrices[1, 1, block, w] = work[_C + w], work[_D + w]
    return matrices


@kernel
def lossless_sensitivities(
    path: Floats, admittance: Floats, edges: Ints, spatial: Floats, stress: Floats
) -> Floats:
    """A cost's derivatives (2, layers) by each layer's ln Y and by its path.

    The cost changes by Σ tr(N dM M⁻¹) over the nodes, where `stress` (2, 2, blocks, nodes) is N at the top
    of each block. Under a layer it is M⁻¹ N M. Its trace plays no part, so three numbers are carried:
    (N₂₂ − N₁₁)/2, N₁₂ and N₂₁.
    """
    count = len(spatial)
    work, sums = np.empty(_ROWS), np.empty((2, len(path)))
    for block in range(len(edges) - 1):
        for w in range(count):
            work[_A + w] = 0.5 * (stress[1, 1, block, w] - stress[0, 0, block, w])
            work[_B + w], work[_C + w] = stress[0, 1, block, w], stress[1, 0, block, w]
            work[_SPATIAL + w] = spatial[w]
        for layer in range(edges[block], edges[block + 1]):
            length, y, inverse_y = path[layer], admittance[layer], 1 / admittance[layer]
            for w in range(count):
                cos, sin = cos_sin(2 * length * work[_SPATIAL + w])
                diagonal, upper, lower = work[_A + w], work[_B + w] * y, work[_C + w] * inverse_y
                even, odd = 0.5 * (lower + upper), 0.5 * (lower - upper)
                diagonal, even = diagonal * cos + even * sin, even * cos - diagonal * sin
                work[_D + w], work[_SUM + w] = work[_A + w] - diagonal, odd * work[_SPATIAL + w]
                work[_A + w], work[_B + w], work[_C + w] = (
                    diagonal,
                    (even - odd) * inverse_y,
                    (even + odd) * y,
                )
            sums[0, layer] = total(work[_D : _D + count])
            sums[1, layer] = 2 * math.pi * total(work[_SUM : _SUM + count])
    return sums


@kernel
def products(upper: Floats | Complexes, lower: Floats | Complexes) -> Floats | Complexes:
    """The products of two arrays of matrices, each of shape (2, 2, count)."""
    found = np.empty_like(upper)
    for i in range(2):
        for j in range(2):
            entry, a, b, c, d = found[i, j], upper[i, 0], lower[0, j], upper[i, 1], lower[1, j]
            for w in range(len(entry)):
                entry[w] = a[w] * b[w] + c[w] * d[w]
    return found


@kernel
def chebyshev_polynomials(x: Floats, count: int) -> Floats:
    """T₀(x) to T_{count − 1}(x), as rows."""
    rows = np.empty((count, len(x)))
    for w in range(len(x)):
        rows[0, w], rows[1, w] = 1.0, x[w]
    for degree in range(2, count):
        row, last, before = rows[degree], rows[degree - 1], rows[degree - 2]
        for w in range(len(x)):
            row[w] = 2 * x[w] * last[w] - before[w]
    return rows


@inlined
def _square(e: complex, g: complex) -> float:
    return e.real * e.real + e.imag * e.imag + g.real * g.real + g.imag * g.imag


@inlined
def _field(work: Floats, w: int) -> tuple[complex, complex]:
    return complex(work[_A + w], work[_B + w]), complex(work[_C + w], work[_D + w])


@inlined
def _keep(work: Floats, w: int, e: complex, g: complex, scale: float) -> None:
    work[_A + w], work[_B + w] = scale * e.real, scale * e.imag
    work[_C + w], work[_D + w] = scale * g.real, scale * g.imag


@kernel
def cross(
    matrices: Floats | Complexes,
    upward: Ints,
    error: Floats,
    admittance: float,
    fields: tuple[Complexes, Complexes, Floats],
    doubt: Floats,
    worst: Floats,
) -> None:
    """Carry `fields` (E, H, growth) up through `matrices` (2, 2, blocks, wavelengths), and scale to 1.

    `upward` counts the blocks down to 0. `doubt` is the angle by which the vector (E, G) may be wrong, given
    each block's `error`. A determinant of 1 keeps areas, so the angle grows as the square of the field's
    size falls, as it does on the way out of a cavity. A block's shear turns a wrong angle into a wrong size
    and phase too, which add up at the edge of a band. `worst` is the largest square of all three so far.
    """
    electric, magnetic, growth = fields
    work, count = np.zeros(_ROWS), len(growth)
    for w in range(count):
        e, g = electric[w], magnetic[w] * complex(0, -1 / admittance)
        work[_GAIN + w], work[_DOUBT + w], work[_WORST + w] = math.sqrt(_square(e, g)), doubt[w], worst[w]
        _keep(work, w, e, g, 1 / work[_GAIN + w])
    # With a falling counter for `block`, LLVM's test for overlap would choose the scalar loop.
    for block in upward:
        a, b, c, d = (
            matrices[0, 0, block],
            matrices[0, 1, block],
            matrices[1, 0, block],
            matrices[1, 1, block],
        )
        flaw = error[block]
        for w in range(count):
            e, g = _field(work, w)
            # What becomes of a unit error at right angles to the field, and of the field.
            stray_e, stray_g = (
                b[w] * e.conjugate() - a[w] * g.conjugate(),
                d[w] * e.conjugate() - c[w] * g.conjugate(),
            )
            e, g = a[w] * e + b[w] * g, c[w] * e + d[w] * g
            gain = math.sqrt(_square(e, g))
            scale = 1 / gain
            _keep(work, w, e, g, scale)
            work[_GAIN + w] *= gain
            swing = work[_DOUBT + w] * scale * scale
            work[_DOUBT + w] = swing + flaw * scale
            shear = e.conjugate() * stray_e + g.conjugate() * stray_g
            work[_SIZE + w] += swing * shear.real
            work[_PHASE + w] += swing * shear.imag
            slip = work[_SIZE + w] ** 2 + work[_PHASE + w] ** 2 + work[_DOUBT + w] ** 2
            work[_WORST + w] = max(slip, work[_WORST + w])
        if block % _LOG_EVERY == 0:
            for w in range(count):
                growth[w] += math.log(work[_GAIN + w])
                work[_GAIN + w] = 1.0
    for w in range(count):
        e, g = _field(work, w)
        electric[w], magnetic[w] = e, g * complex(0, admittance)
        doubt[w], worst[w] = work[_DOUBT + w], work[_WORST + w]


@kernel
def cotangents(
    matrices: Floats | Complexes, e: Complexes, g: Complexes, row: Complexes, weight: Complexes, own: bool
) -> Complexes:
    """The derivatives of weight · row · (E, G) at the top by each entry of `matrices`.

    (e, g) is the field at the bottom; the one at the top is taken scaled to 1. `row` (2, wavelengths) is
    carried down and left at the bottom. With `own` it is (−G, E) at every face, and the array is not used.
    """
    _, _, blocks, count = matrices.shape
    work, found = np.empty(_ROWS), np.empty((2, 2, blocks, count), np.complex128)
    shrink = np.empty((blocks, count))
    for w in range(count):
        _keep(work, w, e[w], g[w], 1.0)
    for block in range(blocks - 1, -1, -1):
        for w in range(count):
            under_e, under_g = _field(work, w)
            over_e = matrices[0, 0, block, w] * under_e + matrices[0, 1, block, w] * under_g
            over_g = matrices[1, 0, block, w] * under_e + matrices[1, 1, block, w] * under_g
            scale = shrink[block, w] = 1 / math.sqrt(_square(over_e, over_g))
            _keep(work, w, over_e, over_g, scale)
            # The fields wait here for the way down.
            found[0, 0, block, w], found[0, 1, block, w] = under_e, under_g
            found[1, 0, block, w], found[1, 1, block, w] = over_e, over_g
    for w in range(count):
        work[_GAIN + w] = 1.0
    for block in range(blocks):
        for w in range(count):
            under_e, under_g, scale = found[0, 0, block, w], found[0, 1, block, w], shrink[block, w]
            if own:
                work[_GAIN + w] *= scale * scale
                left, right = (
                    -found[1, 1, block, w] * work[_GAIN + w],
                    found[1, 0, block, w] * work[_GAIN + w],
                )
            else:
                left, right = row[0, w] * scale, row[1, w] * scale
                row[0, w] = left * matrices[0, 0, block, w] + right * matrices[1, 0, block, w]
                row[1, w] = left * matrices[0, 1, block, w] + right * matrices[1, 1, block, w]
            left, right = weight[w] * left, weight[w] * right
            found[0, 0, block, w], found[0, 1, block, w] = left * under_e, left * under_g
            found[1, 0, block, w], found[1, 1, block, w] = right * under_e, right * under_g
    return found
