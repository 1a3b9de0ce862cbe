"""The compiled loops for blocks of layers whose matrices are interpolated in wavelength.

A block is a group of consecutive layers of a thin film. As in `blocks`, its transfer matrix acts on the
tangential fields (E, G), where G = −iH/Y₀ and Y₀ is a typical admittance. A layer of admittance Y and phase
thickness δ has the matrix [[cos δ, sin δ · Y₀/Y], [−sin δ · Y/Y₀, cos δ]], so every determinant is 1. Blocks
are numbered from the top down, and nodes are the wavelengths at which they are solved exactly. The index `w`
runs over nodes or wavelengths. The cost is the scalar whose gradient is wanted.
"""

import math

import numpy as np

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.core.compiled import inline_helper, kernel
from fabkit.solvers.tmm.kernels import SMALL_HALF_TURNS, KernelFields, cos_sin, cos_sin_small, vector_sum

MAX_COLUMNS = 256
"""The most nodes or wavelengths in one call, for which the scratch array is sized to stay in the cache."""

# The working arrays are rows of one array, `work`, so that the compiler sees that they do not overlap. These
# are their offsets. The first four hold the entries of a matrix, or the real and imaginary parts of E and G.
_ROW = MAX_COLUMNS + 8
_A, _B, _C, _D, _K_OVER_PI, _SUM, _GAIN = (_ROW * row for row in range(7))
# The errors in the field's direction, size and phase, and the largest sum of their squares so far.
_ANGLE, _SIZE, _PHASE, _PEAK = (_ROW * row for row in range(7, 11))
_SCRATCH_SIZE = 11 * _ROW
_LOG_EVERY = 32
"""The number of blocks after which the field's accumulated growth is moved into its logarithmic scale.

A block's entries are at most `blocks.MAX_GAIN`, so the growth across this many cannot overflow.
"""


@inline_helper
def _add_layer(work: Floats, w: int, phase: tuple[float, float], y: float, inverse_y: float) -> None:
    """Multiply the matrix in `work` on the right by a layer's, given (cos δ, sin δ) and `y` = Y/Y₀."""
    cos, sin = phase
    upper, lower = sin * inverse_y, sin * y
    a, b, c, d = work[_A + w], work[_B + w], work[_C + w], work[_D + w]
    work[_A + w], work[_B + w] = a * cos - b * lower, a * upper + b * cos
    work[_C + w], work[_D + w] = c * cos - d * lower, c * upper + d * cos


@kernel
def lossless_matrices(path: Floats, admittance: Floats, edges: Ints, k_over_pi: Floats) -> Floats:
    """Return the matrices (2, 2, blocks, nodes) of the lossless layers between consecutive `edges`.

    `edges` holds the number of each block's first layer, and then the total. For each layer, `path` is n cos
    θ times its thickness in nm, and `admittance` is Y/Y₀. `k_over_pi` is 2/λ in 1/nm at each node, with the
    largest first.
    """
    count = len(k_over_pi)
    work, matrices = np.empty(_SCRATCH_SIZE), np.empty((2, 2, len(edges) - 1, count))
    for block in range(len(edges) - 1):
        for w in range(count):
            work[_A + w], work[_B + w] = 1.0, 0.0
            work[_C + w], work[_D + w] = 0.0, 1.0
            work[_K_OVER_PI + w] = k_over_pi[w]
        for layer in range(edges[block], edges[block + 1]):
            length, y, inverse_y = path[layer], admittance[layer], 1 / admittance[layer]
            if length * k_over_pi[0] <= SMALL_HALF_TURNS:
                for w in range(count):
                    _add_layer(work, w, cos_sin_small(length * work[_K_OVER_PI + w]), y, inverse_y)
            else:
                for w in range(count):
                    _add_layer(work, w, cos_sin(length * work[_K_OVER_PI + w]), y, inverse_y)
        for w in range(count):
            matrices[0, 0, block, w], matrices[0, 1, block, w] = work[_A + w], work[_B + w]
            matrices[1, 0, block, w], matrices[1, 1, block, w] = work[_C + w], work[_D + w]
    return matrices


@kernel
def lossless_sensitivities(
    path: Floats, admittance: Floats, edges: Ints, k_over_pi: Floats, adjoint_matrix: Floats
) -> Floats:
    """Return a cost's derivatives (2, layers) by each layer's ln Y and by its path.

    The first four arguments are those of `lossless_matrices`. When a block's matrix M changes by dM, the cost
    changes by Σ tr(N dM M⁻¹) over the nodes, where `adjoint_matrix` (2, 2, blocks, nodes) is N at the top of
    each block. Under a layer with the matrix M it becomes M⁻¹ N M. Its trace plays no part, so only
    (N₂₂ − N₁₁)/2, N₁₂ and N₂₁ are carried.
    """
    count = len(k_over_pi)
    work, sums = np.empty(_SCRATCH_SIZE), np.empty((2, len(path)))
    for block in range(len(edges) - 1):
        for w in range(count):
            work[_A + w] = 0.5 * (adjoint_matrix[1, 1, block, w] - adjoint_matrix[0, 0, block, w])
            work[_B + w], work[_C + w] = adjoint_matrix[0, 1, block, w], adjoint_matrix[1, 0, block, w]
            work[_K_OVER_PI + w] = k_over_pi[w]
        for layer in range(edges[block], edges[block + 1]):
            length, y, inverse_y = path[layer], admittance[layer], 1 / admittance[layer]
            for w in range(count):
                cos, sin = cos_sin(2 * length * work[_K_OVER_PI + w])
                diagonal, upper, lower = work[_A + w], work[_B + w] * y, work[_C + w] * inverse_y
                even, odd = 0.5 * (lower + upper), 0.5 * (lower - upper)
                diagonal, even = diagonal * cos + even * sin, even * cos - diagonal * sin
                work[_D + w], work[_SUM + w] = work[_A + w] - diagonal, odd * work[_K_OVER_PI + w]
                work[_A + w] = diagonal
                work[_B + w], work[_C + w] = (even - odd) * inverse_y, (even + odd) * y
            sums[0, layer] = vector_sum(work[_D : _D + count])
            sums[1, layer] = 2 * math.pi * vector_sum(work[_SUM : _SUM + count])
    return sums


@kernel
def products(upper: Floats | Complexes, lower: Floats | Complexes) -> Floats | Complexes:
    """Return the matrix products `upper` · `lower` of two arrays of shape (2, 2, count)."""
    result = np.empty_like(upper)
    for i in range(2):
        for j in range(2):
            entry, a, b, c, d = result[i, j], upper[i, 0], lower[0, j], upper[i, 1], lower[1, j]
            for w in range(len(entry)):
                entry[w] = a[w] * b[w] + c[w] * d[w]
    return result


@kernel
def chebyshev_polynomials(x: Floats, count: int) -> Floats:
    """Return the first `count` Chebyshev polynomials at `x`, with shape (count, points)."""
    rows = np.empty((count, len(x)))
    for w in range(len(x)):
        rows[0, w], rows[1, w] = 1.0, x[w]
    for degree in range(2, count):
        row, last, before = rows[degree], rows[degree - 1], rows[degree - 2]
        for w in range(len(x)):
            row[w] = 2 * x[w] * last[w] - before[w]
    return rows


@inline_helper
def _squared_norm(e: complex, g: complex) -> float:
    """Return |E|² + |G|²."""
    return e.real * e.real + e.imag * e.imag + g.real * g.real + g.imag * g.imag


@inline_helper
def _field(work: Floats, w: int) -> tuple[complex, complex]:
    """Return E and G from the scratch array."""
    return complex(work[_A + w], work[_B + w]), complex(work[_C + w], work[_D + w])


@inline_helper
def _store_field(work: Floats, w: int, e: complex, g: complex, scale: float) -> None:
    """Store E and G, times `scale`, in the scratch array."""
    work[_A + w], work[_B + w] = scale * e.real, scale * e.imag
    work[_C + w], work[_D + w] = scale * g.real, scale * g.imag


@kernel
def propagate_blocks(
    matrices: Floats | Complexes,
    upward: Ints,
    error: Floats,
    admittance: float,
    fields: KernelFields,
    angle_error: Floats,
    peak_error: Floats,
) -> None:
    """Carry `fields` up in place through `matrices` (2, 2, blocks, wavelengths), and track their error.

    `upward` lists the blocks' numbers in descending order, `error` is the size of each block's error, and
    `admittance` is Y₀. The vector (E, G) is left with a norm of 1. The last two arrays are also updated in
    place.

    `angle_error` is the estimated error in that vector's direction, in radians. A determinant of 1 preserves
    areas, so a block that multiplies the field's norm by g divides this error by g². It therefore grows where
    the field decays, as it does on the way out of a cavity. A block's shear also converts it into errors of
    relative magnitude and of phase, which accumulate near a band edge. `peak_error` is the largest sum of the
    squares of all three so far.
    """
    electric, magnetic, log_scale = fields
    work, count = np.zeros(_SCRATCH_SIZE), len(log_scale)
    for w in range(count):
        e, g = electric[w], magnetic[w] * complex(0, -1 / admittance)
        work[_GAIN + w] = math.sqrt(_squared_norm(e, g))
        work[_ANGLE + w], work[_PEAK + w] = angle_error[w], peak_error[w]
        _store_field(work, w, e, g, 1 / work[_GAIN + w])
    # With a falling counter for `block`, LLVM's test for overlap would choose the scalar loop.
    for block in upward:
        a, b = matrices[0, 0, block], matrices[0, 1, block]
        c, d = matrices[1, 0, block], matrices[1, 1, block]
        block_error = error[block]
        for w in range(count):
            e, g = _field(work, w)
            # Propagate a unit error at right angles to the field, and then the field itself.
            stray_e = b[w] * e.conjugate() - a[w] * g.conjugate()
            stray_g = d[w] * e.conjugate() - c[w] * g.conjugate()
            e, g = a[w] * e + b[w] * g, c[w] * e + d[w] * g
            gain = math.sqrt(_squared_norm(e, g))
            scale = 1 / gain
            _store_field(work, w, e, g, scale)
            work[_GAIN + w] *= gain
            carried = work[_ANGLE + w] * scale * scale
            work[_ANGLE + w] = carried + block_error * scale
            shear = e.conjugate() * stray_e + g.conjugate() * stray_g
            work[_SIZE + w] += carried * shear.real
            work[_PHASE + w] += carried * shear.imag
            squared_error = work[_SIZE + w] ** 2 + work[_PHASE + w] ** 2 + work[_ANGLE + w] ** 2
            work[_PEAK + w] = max(squared_error, work[_PEAK + w])
        if block % _LOG_EVERY == 0:
            for w in range(count):
                log_scale[w] += math.log(work[_GAIN + w])
                work[_GAIN + w] = 1.0
    for w in range(count):
        e, g = _field(work, w)
        electric[w], magnetic[w] = e, g * complex(0, admittance)
        angle_error[w], peak_error[w] = work[_ANGLE + w], work[_PEAK + w]


@kernel
def cotangents(
    matrices: Floats | Complexes,
    e: Complexes,
    g: Complexes,
    row: Complexes,
    weight: Complexes,
    self_adjoint: bool,
) -> Complexes:
    """Return the derivatives of weight · row · (E, G) at the top by each entry of `matrices`, in their shape.

    This is the reverse-mode derivative of `propagate_blocks`, where `row` is the adjoint field as a row
    vector. (e, g) is the field at the bottom, and that at the top is taken with a norm of 1. `row` (2,
    wavelengths) is carried down and overwritten with its value at the bottom. If `self_adjoint` is set, the
    row is (−G, E) at every interface, and that array is not used.
    """
    _, _, blocks, count = matrices.shape
    work, derivatives = np.empty(_SCRATCH_SIZE), np.empty((2, 2, blocks, count), np.complex128)
    scales = np.empty((blocks, count))
    for w in range(count):
        _store_field(work, w, e[w], g[w], 1.0)
    for block in range(blocks - 1, -1, -1):
        for w in range(count):
            under_e, under_g = _field(work, w)
            over_e = matrices[0, 0, block, w] * under_e + matrices[0, 1, block, w] * under_g
            over_g = matrices[1, 0, block, w] * under_e + matrices[1, 1, block, w] * under_g
            scale = scales[block, w] = 1 / math.sqrt(_squared_norm(over_e, over_g))
            _store_field(work, w, over_e, over_g, scale)
            # The result's array stores the fields until the downward pass overwrites them.
            derivatives[0, 0, block, w], derivatives[0, 1, block, w] = under_e, under_g
            derivatives[1, 0, block, w], derivatives[1, 1, block, w] = over_e, over_g
    for w in range(count):
        work[_GAIN + w] = 1.0
    for block in range(blocks):
        for w in range(count):
            under_e, under_g = derivatives[0, 0, block, w], derivatives[0, 1, block, w]
            scale = scales[block, w]
            if self_adjoint:
                work[_GAIN + w] *= scale * scale
                left = -derivatives[1, 1, block, w] * work[_GAIN + w]
                right = derivatives[1, 0, block, w] * work[_GAIN + w]
            else:
                left, right = row[0, w] * scale, row[1, w] * scale
                row[0, w] = left * matrices[0, 0, block, w] + right * matrices[1, 0, block, w]
                row[1, w] = left * matrices[0, 1, block, w] + right * matrices[1, 1, block, w]
            left, right = weight[w] * left, weight[w] * right
            derivatives[0, 0, block, w], derivatives[0, 1, block, w] = left * under_e, left * under_g
            derivatives[1, 0, block, w], derivatives[1, 1, block, w] = right * under_e, right * under_g
    return derivatives
