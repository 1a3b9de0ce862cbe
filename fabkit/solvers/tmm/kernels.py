"""The compiled loops: layers outside, and a block of wavelengths inside, so that they vectorise.

Take the tangential fields (E, H) for s light, and (H, E) in their place for p. A layer of permittivity ε
carries them from its lower face to its upper one by

    E ← E cos δ − i H sin δ / Y,    H ← H cos δ − i E Y sin δ,

with q = √(ε − n₀² sin²θ), δ = 2π q d / λ, and Y = q for s, q/ε for p. Fields grow without bound through
absorbers and stop bands, so they are stored scaled down by exp(growth).

The maths library's sin, cos and exp do not vectorise; the series here do, and are as accurate.
"""

import math

import numpy as np

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.core.compiled import inlined, kernel, reordered

BLOCK = 256
SMALL_HALF_TURNS = 0.125

_ROW = BLOCK + 8  # rows a power of two apart would compete for the same cache sets
_RESCALE_EVERY = 8  # layers; within the limits on index and thickness, none gains more than 1e30
_SINE = tuple((-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(10, -1, -1))
_COSINE = tuple((-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k) for k in range(10, -1, -1))
_SHORT_SINE, _SHORT_COSINE = _SINE[-7:], _COSINE[-7:]
_EXPM1 = tuple(1 / math.factorial(k) for k in range(13, 0, -1))
_THIN_PHASE = 0.7  # radians; up to here the next two series err by under 2e-16
_COS_OF_SQUARE = tuple((-1) ** k / math.factorial(2 * k) for k in range(7, -1, -1))
_SINC_OF_SQUARE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7, -1, -1))
_LN2 = math.log(2)
_MANTISSA = 2.0**52  # added to a small whole number, it leaves that number in the low bits


@inlined
def _series(coefficients: tuple[float, ...], x: float) -> float:
    """Horner's rule, two terms at a time to halve the chain of waits. The count of terms is odd."""
    total = coefficients[0]
    for k in range(1, len(coefficients), 2):
        total = total * (x * x) + (coefficients[k] * x + coefficients[k + 1])
    return total


@inlined
def cos_sin(half_turns: float) -> tuple[float, float]:
    """cos πx and sin πx. Counting in half turns makes the reduction to |x| ≤ ½ exact."""
    whole = np.rint(half_turns)
    x = half_turns - whole
    sign = 1 - 2 * abs(whole - 2 * np.rint(0.5 * whole))
    return sign * _series(_COSINE, x * x), sign * x * _series(_SINE, x * x)


@inlined
def cos_sin_small(half_turns: float) -> tuple[float, float]:
    """The same for |x| ≤ `SMALL_HALF_TURNS`, in half the time."""
    square = half_turns * half_turns
    return _series(_SHORT_COSINE, square), half_turns * _series(_SHORT_SINE, square)


@inlined
def _power_of_two(exponent: float) -> float:
    bits = np.float64(exponent + 1023 + _MANTISSA).view(np.int64)
    return np.int64(bits << 52).view(np.float64)


@inlined
def _exp_parts(x: float) -> tuple[float, float]:
    """(a, b) with exp x = a + ab, where a is a power of two, so that exp x − 1 keeps its digits too."""
    x = min(max(x, -600.0), 600.0)
    whole = np.rint(x * (1 / _LN2))
    rest = x - whole * _LN2
    return _power_of_two(whole), rest * _series(_EXPM1, rest)


@inlined
def _reciprocal(z: complex) -> complex:
    scale = 1 / (z.real * z.real + z.imag * z.imag)
    return complex(z.real * scale, -z.imag * scale)


@inlined
def _times(x: float, z: complex) -> complex:
    return complex(x * z.real, x * z.imag)


@inlined
def _normal_index(square: complex) -> complex:
    """q from q², on the branch that decays downward. q = 0 is moved aside, since only sin δ / q matters."""
    real = square.real if abs(square.real) + abs(square.imag) > 1e-60 else 1e-60
    larger = math.sqrt(0.5 * (math.sqrt(real * real + square.imag * square.imag) + abs(real)))
    smaller = 0.5 * abs(square.imag) / larger
    return complex(larger if real > 0 else smaller, smaller if real > 0 else larger)


# A block's working arrays are the rows of one scratch array; a complex quantity takes two rows.
_E, _H, _GROWTH, _SPATIAL, _AMBIENT, _NORMAL, _N, _Q, _Y, _SLOPE, _WEIGHT, _BELOW, _SUMS = (
    _ROW * row for row in (0, 2, 4, 5, 6, 7, 8, 10, 12, 14, 16, 18, 20)
)
_ADJOINT_E, _ADJOINT_H, _ROWS = 22 * _ROW, 24 * _ROW, 26 * _ROW


@inlined
def _scratch() -> Floats:
    """Zeros that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(_ROWS + 8)
    start = -(np.int64(spare.ctypes.data) >> 3) & 7
    return spare[start : start + _ROWS]


@inlined
def _get(work: Floats, at: int) -> complex:
    return complex(work[at], work[at + _ROW])


@inlined
def _put(work: Floats, at: int, z: complex) -> None:
    work[at] = z.real
    work[at + _ROW] = z.imag


@inlined
def _load(work: Floats, e: Complexes, h: Complexes, growth: Floats, wavelength: Floats) -> None:
    for w in range(len(e)):
        _put(work, _E + w, e[w])
        _put(work, _H + w, h[w])
        work[_GROWTH + w] = growth[w]
        work[_SPATIAL + w] = 2 / wavelength[w]


@inlined
def _store(work: Floats, e: Complexes, h: Complexes, growth: Floats) -> None:
    for w in range(len(e)):
        e[w], h[w], growth[w] = _get(work, _E + w), _get(work, _H + w), work[_GROWTH + w]


@inlined
def _load_light(work: Floats, ambient: Floats, cosine: float) -> None:
    """q² is formed as (ε − n₀²) + (n₀ cos θ)², which keeps its digits at grazing incidence."""
    for w in range(len(ambient)):
        work[_AMBIENT + w] = ambient[w] * ambient[w]
        work[_NORMAL + w] = (ambient[w] * cosine) ** 2


@inlined
def _rescale(work: Floats, count: int) -> None:
    """Divide the fields by a power of two near their size, which rounds nothing."""
    for w in range(count):
        e, h = _get(work, _E + w), _get(work, _H + w)
        size = abs(e.real) + abs(e.imag) + abs(h.real) + abs(h.imag)
        exponent = np.float64(np.int32(np.float64(size).view(np.int64) >> 52)) - 1023
        scale = _power_of_two(-exponent)
        _put(work, _E + w, _times(scale, e))
        _put(work, _H + w, _times(scale, h))
        work[_GROWTH + w] += exponent * _LN2


@inlined
def _lossless_step(work: Floats, w: int, path: float, y: float, inverse_y: float) -> None:
    """Cross a layer with a real q, where `path` is q d."""
    cos, sin = cos_sin(path * work[_SPATIAL + w])
    e, h = _get(work, _E + w), _get(work, _H + w)
    _put(work, _E + w, _times(cos, e) + _times(sin * inverse_y, complex(h.imag, -h.real)))
    _put(work, _H + w, _times(cos, h) + _times(sin * y, complex(e.imag, -e.real)))


@kernel
def _blend(
    work: Floats, row: int, table: Complexes, first: int, weights: Floats, start: int, count: int
) -> None:
    real, imag = work[row : row + count], work[row + _ROW : row + _ROW + count]
    values, weight = table[first, start : start + count], weights[0]
    for w in range(count):
        real[w], imag[w] = weight * values[w].real, weight * values[w].imag
    for term in range(1, len(weights)):
        values, weight = table[first + term, start : start + count], weights[term]
        if weight != 0:
            for w in range(count):
                real[w] += weight * values[w].real
                imag[w] += weight * values[w].imag


@kernel
def _step(work: Floats, count: int, thickness: float, oblique: bool, p: bool) -> None:
    """Cross any layer, whose index is in `work`. The factor exp(Im δ) goes into the growth."""
    if oblique:
        for w in range(count):
            n = _get(work, _N + w)
            _put(work, _Q + w, _normal_index(n * n - work[_AMBIENT + w] + work[_NORMAL + w]))
    else:
        for w in range(count):
            _put(work, _Q + w, _get(work, _N + w))
    if p:
        for w in range(count):
            n = _get(work, _N + w)
            _put(work, _Y + w, _get(work, _Q + w) * _reciprocal(n * n))
    else:
        for w in range(count):
            _put(work, _Y + w, _get(work, _Q + w))
    for w in range(count):
        phase = _times(thickness * work[_SPATIAL + w], _get(work, _Q + w))
        cos, sin = cos_sin(phase.real)
        power, rest = _exp_parts(-2 * math.pi * phase.imag)
        sinh = 0.5 * (1 - power - power * rest)
        cosh = 1 - sinh
        diagonal, cross = complex(cos * cosh, -sin * sinh), complex(cos * sinh, -sin * cosh)
        e, h, y = _get(work, _E + w), _get(work, _H + w), _get(work, _Y + w)
        _put(work, _E + w, diagonal * e + cross * _reciprocal(y) * h)
        _put(work, _H + w, diagonal * h + cross * y * e)
        work[_GROWTH + w] += math.pi * phase.imag


@inlined
def _complex_series(coefficients: tuple[float, ...], z: complex) -> complex:
    """A real polynomial at a complex point, by Goertzel's recurrence: two multiplications a term."""
    twice, norm = 2 * z.real, z.real * z.real + z.imag * z.imag
    a, b = coefficients[0], coefficients[1]
    for k in range(2, len(coefficients)):
        a, b = b + twice * a, coefficients[k] - norm * a
    return complex(a * z.real + b, a * z.imag)


@inlined
def _thin_crossing(work: Floats, w: int, depth: float, h_over_y: complex, times_y: complex) -> None:
    """`depth` is k₀d, `h_over_y` is H q/Y and `times_y` is qY. δ² is in the row of q."""
    square = _get(work, _Q + w)
    cos, sinc = _complex_series(_COS_OF_SQUARE, square), _complex_series(_SINC_OF_SQUARE, square)
    e, h, cross = _get(work, _E + w), _get(work, _H + w), complex(depth * sinc.imag, -depth * sinc.real)
    _put(work, _E + w, cos * e + cross * h_over_y)
    _put(work, _H + w, cos * h + cross * times_y * e)


@kernel
def _thin_step(work: Floats, count: int, thickness: float, p: bool) -> bool:
    """Cross a layer whose |δ| is small, or return False and leave the fields as they are.

    cos δ and sin δ / δ are short series in δ², which needs no root, exponential or growth.
    """
    thick = 0
    for w in range(count):
        n, depth = _get(work, _N + w), math.pi * thickness * work[_SPATIAL + w]
        q_squared = n * n - work[_AMBIENT + w] + work[_NORMAL + w]
        square = _times(depth * depth, q_squared)
        _put(work, _Y + w, q_squared)
        _put(work, _Q + w, square)
        thick += abs(square.real) + abs(square.imag) > _THIN_PHASE**2
    if thick:
        return False
    if p:
        for w in range(count):
            n, depth = _get(work, _N + w), math.pi * thickness * work[_SPATIAL + w]
            _thin_crossing(
                work, w, depth, n * n * _get(work, _H + w), _get(work, _Y + w) * _reciprocal(n * n)
            )
    else:
        for w in range(count):
            depth = math.pi * thickness * work[_SPATIAL + w]
            _thin_crossing(work, w, depth, _get(work, _H + w), _get(work, _Y + w))
    return True


@kernel
def propagate_lossless(
    index: Floats,
    thickness: Floats,
    wavelength: Floats,
    ambient: float,
    cosines: Floats,
    p: bool,
    fields: tuple[Complexes, Complexes, Floats],
) -> None:
    """Carry `fields` (angles, wavelengths) up through layers with no loss, no dispersion and a real q."""
    work = _scratch()
    e, h, growth = fields
    for angle, cosine in enumerate(cosines):
        for start in range(0, len(wavelength), BLOCK):
            count = min(BLOCK, len(wavelength) - start)
            block = slice(start, start + count)
            _load(work, e[angle, block], h[angle, block], growth[angle, block], wavelength[block])
            for layer in range(len(index) - 1, -1, -1):
                epsilon = index[layer] ** 2
                q = math.sqrt(epsilon - ambient**2 + (ambient * cosine) ** 2)
                y = q / epsilon if p else q
                path, inverse_y = q * thickness[layer], 1 / y
                for w in range(count):
                    _lossless_step(work, w, path, y, inverse_y)
                if layer % _RESCALE_EVERY == 0:
                    _rescale(work, count)
            _store(work, e[angle, block], h[angle, block], growth[angle, block])


@kernel
def propagate(
    index: tuple[Complexes, Ints, Floats],
    column: int,
    thickness: Floats,
    wavelength: Floats,
    ambient: Floats,
    cosines: Floats,
    p: bool,
    fields: tuple[Complexes, Complexes, Floats],
) -> None:
    """The same through any layers. `index` is a blend; the wavelengths start at its `column`."""
    work = _scratch()
    table, first, weights = index
    e, h, growth = fields
    for angle, cosine in enumerate(cosines):
        for start in range(0, len(wavelength), BLOCK):
            count = min(BLOCK, len(wavelength) - start)
            block = slice(start, start + count)
            _load(work, e[angle, block], h[angle, block], growth[angle, block], wavelength[block])
            _load_light(work, ambient[block], cosine)
            for layer in range(len(thickness) - 1, -1, -1):
                _blend(work, _N, table, first[layer], weights[layer], column + start, count)
                seems_thin = math.pi * thickness[layer] * work[_SPATIAL] * work[_N] < _THIN_PHASE
                if not (seems_thin and _thin_step(work, count, thickness[layer], p)):
                    _step(work, count, thickness[layer], cosine != 1, p)
                if layer % _RESCALE_EVERY == 0:
                    _rescale(work, count)
            _store(work, e[angle, block], h[angle, block], growth[angle, block])


@reordered
def total(values: Floats) -> float:
    total = 0.0
    for w in range(len(values)):
        total += values[w]
    return total


@inlined
def _grown(growth: float, weight: complex) -> complex:
    power, rest = _exp_parts(growth)
    return _times(power + power * rest, weight)


@kernel
def _weigh_adjoint(work: Floats, count: int, history: Floats, face: int) -> None:
    """The adjoint field at a face, times the weight and both growths. With no history it is the field."""
    if len(history):
        kept = history[face]
        for w in range(count):
            scaled = _grown(work[_GROWTH + w] + kept[_GROWTH + w], _get(work, _WEIGHT + w))
            _put(work, _ADJOINT_E + w, scaled * _get(kept, _E + w))
            _put(work, _ADJOINT_H + w, -scaled * _get(kept, _H + w))
    else:
        for w in range(count):
            scaled = _grown(2 * work[_GROWTH + w], _get(work, _WEIGHT + w))
            _put(work, _ADJOINT_E + w, scaled * _get(work, _E + w))
            _put(work, _ADJOINT_H + w, scaled * _get(work, _H + w))


@inlined
def _overlap(work: Floats, w: int) -> complex:
    e, h = _get(work, _E + w), _get(work, _H + w)
    return _times(0.5, e * _get(work, _ADJOINT_H + w) + h * _get(work, _ADJOINT_E + w))


@kernel
def sensitivities(
    index: tuple[Complexes, Ints, Floats],
    slopes: Floats,
    column: int,
    thickness: Floats,
    wavelength: Floats,
    ambient: Floats,
    cosine: float,
    p: bool,
    fields: tuple[Complexes, Complexes, Floats],
    adjoint: tuple[Complexes, Complexes, Floats],
    weight: Complexes,
) -> Floats:
    """Re Σ_λ weight · ∂W by each layer's parameter and thickness, shape (2, layers), for one block.

    W = E′H − H′E at the top, where the adjoint field (E′, H′) is held fixed. With a = q/Y and b = qY,

        ∂W/∂d = −i k₀ (b EE′ − a HH′),    ∂W/∂n = ½ (b′/b)(Δ + d ∂W/∂d) − ½ (a′/a)(Δ − d ∂W/∂d),

    where Δ is the change in (EH′ + HE′)/2 across the layer. `slopes` are the blend's weights for
    ∂n/∂parameter. `fields` are those at the bottom. `adjoint` is (E′, −H′) at the top, which the layers'
    own matrices carry downward, and is left at the bottom. If it is empty, the field is its own adjoint.
    """
    work, count = _scratch(), len(wavelength)
    table, first, weights = index
    sums = np.empty((2, len(thickness)))
    _load_light(work, ambient, cosine)
    history = np.empty((len(thickness) + 1 if len(adjoint[0]) else 0, _SPATIAL))
    if len(history):
        _load(work, adjoint[0], adjoint[1], adjoint[2], wavelength)
        for face in range(len(history)):
            if face:
                _blend(work, _N, table, first[face - 1], weights[face - 1], column, count)
                _step(work, count, thickness[face - 1], cosine != 1, p)
            if face % _RESCALE_EVERY == 0:
                _rescale(work, count)
            for at in range(_SPATIAL):
                history[face, at] = work[at]
        _store(work, adjoint[0], adjoint[1], adjoint[2])
    _load(work, fields[0], fields[1], fields[2], wavelength)
    for w in range(count):
        _put(work, _WEIGHT + w, weight[w])
    _weigh_adjoint(work, count, history, len(thickness))
    for w in range(count):
        _put(work, _BELOW + w, _overlap(work, w))
    for layer in range(len(thickness) - 1, -1, -1):
        _blend(work, _N, table, first[layer], weights[layer], column, count)
        _blend(work, _SLOPE, table, first[layer], slopes[layer], column, count)
        depth = thickness[layer]
        _step(work, count, depth, cosine != 1, p)
        _weigh_adjoint(work, count, history, layer)
        for w in range(count):
            electric = _get(work, _E + w) * _get(work, _ADJOINT_E + w)
            magnetic = _get(work, _H + w) * _get(work, _ADJOINT_H + w)
            n, q, y = _get(work, _N + w), _get(work, _Q + w), _get(work, _Y + w)
            minus_ik = complex(0, -math.pi * work[_SPATIAL + w])
            by_depth = minus_ik * q * (y * electric - _reciprocal(y) * magnetic)
            above = _overlap(work, w)
            change = above - _get(work, _BELOW + w)
            _put(work, _BELOW + w, above)
            by_index = n * _reciprocal(q * q) * (change + _times(depth, by_depth))
            by_index -= _times(2.0 * p, _reciprocal(n) * change)
            work[_SUMS + w] = (by_index * _get(work, _SLOPE + w)).real
            work[_SUMS + _ROW + w] = by_depth.real
        sums[0, layer] = total(work[_SUMS : _SUMS + count])
        sums[1, layer] = total(work[_SUMS + _ROW : _SUMS + _ROW + count])
        if layer % _RESCALE_EVERY == 0:
            _rescale(work, count)
    return sums


@kernel
def sensitivities_lossless(
    index: Floats,
    thickness: Floats,
    wavelength: Floats,
    fields: tuple[Complexes, Complexes, Floats],
    weight: Complexes,
) -> Floats:
    """The same by index and thickness, for lossless layers without dispersion under s light at θ = 0."""
    work, count = _scratch(), len(wavelength)
    sums = np.empty((2, len(thickness)))
    _load(work, fields[0], fields[1], fields[2], wavelength)
    below = 0.0
    for w in range(count):
        _put(work, _WEIGHT + w, _grown(2 * work[_GROWTH + w], weight[w]))
        below += (_get(work, _WEIGHT + w) * fields[0][w] * fields[1][w]).real
    for layer in range(len(index) - 1, -1, -1):
        n, depth = index[layer], thickness[layer]
        path, inverse_n = n * depth, 1 / n
        for w in range(count):
            _lossless_step(work, w, path, n, inverse_n)
            e, h, scaled = _get(work, _E + w), _get(work, _H + w), _get(work, _WEIGHT + w)
            work[_SUMS + w] = (scaled * e * h).real
            work[_SUMS + _ROW + w] = (scaled * (_times(n * n, e * e) - h * h)).imag * work[_SPATIAL + w]
        above = total(work[_SUMS : _SUMS + count])
        sums[1, layer] = math.pi * total(work[_SUMS + _ROW : _SUMS + _ROW + count])
        sums[0, layer] = (above - below + depth * sums[1, layer]) * inverse_n
        below = above
        if layer % _RESCALE_EVERY == 0:
            _rescale(work, count)
            for w in range(count):
                _put(work, _WEIGHT + w, _grown(2 * work[_GROWTH + w], weight[w]))
    return sums


@kernel
def count_unphysical(index: Complexes, smallest: float, largest: float) -> int:
    """How many of the indices are not finite, have a negative part, or have a size out of range."""
    count = 0
    for i in range(len(index)):
        n, k = index[i].real, index[i].imag
        count += not ((n >= 0) & (k >= 0) & (n + k >= smallest) & (n <= largest) & (k <= largest))
    return count
