"""The compiled loops that propagate fields, and their derivatives, layer by layer.

Take the tangential fields (E, H) for s polarisation, and (H, E) in their place for p. A layer of permittivity
ε = n² and thickness d carries them from its lower interface to its upper one by

    E ← E cos δ − i H sin δ / Y,    H ← H cos δ − i E Y sin δ,

with q = √(ε − n₀² sin²θ), δ = k₀ q d, k₀ = 2π/λ, and the admittance Y = q for s and q/ε for p. Here n₀ is the
ambient's index, θ is the angle of incidence, and d and λ are in nm. Layers are listed from the top down. The
fields grow without bound through absorbers and stop bands, so they are stored divided by exp(log_scale).

The outer loops run over layers, and the inner ones over a batch of wavelengths `w`, so that they vectorise.
The mathematics library's sin, cos and exp do not vectorise; the series here do, and are as accurate. Phases
are counted in half turns, which are radians divided by π. The array `work` holds a batch's intermediate
values, in the rows that are listed above `_scratch`.
"""

import math

import numpy as np

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.core.compiled import inline_helper, kernel, reduction_helper

KernelLayers = tuple[Complexes, Ints, Floats, Floats]
"""The arrays (table, first, weights, thickness in nm) that describe the layers.

As in an `IndexBlend`, a layer's refractive index is Σ_m weights[layer, m] · table[first[layer] + m, λ].
"""
KernelLight = tuple[int, Floats, Floats, Floats, bool]
"""The illumination, as `fields.Light.kernel_arguments` returns it.

It holds the first wavelength's column in the table of indices, the wavelengths in nm, the ambient's index at
each of them, the cosines of the angles of incidence, and whether the polarisation is p.
"""
KernelFields = tuple[Complexes, Complexes, Floats]
"""E, H and the logarithm of their scale."""

SMALL_HALF_TURNS = 0.125
"""The largest |x| for `cos_sin_small`. Up to here, its seven terms are accurate to rounding."""

_BATCH = 256
"""The wavelengths that are propagated together: enough to fill the vector loops, and few enough to cache."""
_ROW = _BATCH + 8
"""The length of a row of the scratch array. Rows a power of two apart would compete for cache sets."""
_RESCALE_EVERY = 8
"""The number of layers between rescalings of the fields.

Within the allowed indices and thicknesses, no layer multiplies the fields by more than 1e30, so eight cannot
overflow.
"""
_MAX_THIN_PHASE = 0.7
"""The largest |δ| in radians for `_thin_step`. Up to here, its two series err by less than 2e-16."""
_MANTISSA = 2.0**52
"""Adding this to a small whole number leaves that number in the low bits of the sum."""
_LN2 = math.log(2)

# Taylor coefficients, with the highest power first. The sine and cosine are those of πx, in powers of x².
_SINE = tuple((-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(10, -1, -1))
_COSINE = tuple((-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k) for k in range(10, -1, -1))
_SHORT_SINE, _SHORT_COSINE = _SINE[-7:], _COSINE[-7:]
_EXPM1 = tuple(1 / math.factorial(k) for k in range(13, 0, -1))
_COS_OF_SQUARE = tuple((-1) ** k / math.factorial(2 * k) for k in range(7, -1, -1))
_SINC_OF_SQUARE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7, -1, -1))


@inline_helper
def _series(coefficients: tuple[float, ...], x: float) -> float:
    """Return a polynomial at `x`, from an odd number of coefficients with the highest power first.

    This is Horner's rule, taking two terms at a time to halve the chain of dependent operations.
    """
    value = coefficients[0]
    for k in range(1, len(coefficients), 2):
        value = value * (x * x) + (coefficients[k] * x + coefficients[k + 1])
    return value


@inline_helper
def cos_sin(half_turns: float) -> tuple[float, float]:
    """Return cos πx and sin πx for x = `half_turns`. In this unit, the reduction to |x| ≤ ½ is exact."""
    whole = np.rint(half_turns)
    x = half_turns - whole
    sign = 1 - 2 * abs(whole - 2 * np.rint(0.5 * whole))
    return sign * _series(_COSINE, x * x), sign * x * _series(_SINE, x * x)


@inline_helper
def cos_sin_small(half_turns: float) -> tuple[float, float]:
    """Return cos πx and sin πx for |x| ≤ `SMALL_HALF_TURNS`, in half the time of `cos_sin`."""
    square = half_turns * half_turns
    return _series(_SHORT_COSINE, square), half_turns * _series(_SHORT_SINE, square)


@inline_helper
def _power_of_two(exponent: float) -> float:
    """Return 2 to the power of a whole number, by writing the exponent bits of a double directly.

    An IEEE 754 double stores its exponent plus 1023, above the 52 bits of its mantissa.
    """
    bits = np.float64(exponent + 1023 + _MANTISSA).view(np.int64)
    return np.int64(bits << 52).view(np.float64)


@inline_helper
def _exp_parts(x: float) -> tuple[float, float]:
    """Return (a, b) with exp x = a + a b, where a is a power of two, so that exp x − 1 keeps its digits too.

    x is limited to ±600, which avoids overflow and underflow.
    """
    x = min(max(x, -600.0), 600.0)
    whole = np.rint(x * (1 / _LN2))
    rest = x - whole * _LN2
    return _power_of_two(whole), rest * _series(_EXPM1, rest)


@inline_helper
def _reciprocal(z: complex) -> complex:
    """Return 1/z, without the branches of a general complex division."""
    scale = 1 / (z.real * z.real + z.imag * z.imag)
    return complex(z.real * scale, -z.imag * scale)


@inline_helper
def _times(x: float, z: complex) -> complex:
    """Return a real number times a complex one, in two multiplications."""
    return complex(x * z.real, x * z.imag)


@inline_helper
def _normal_index(square: complex) -> complex:
    """Return q from q², on the branch that decays downward.

    A q of zero is replaced by a tiny value, which is harmless because only sin δ / q matters.
    """
    real = square.real if abs(square.real) + abs(square.imag) > 1e-60 else 1e-60
    larger = math.sqrt(0.5 * (math.sqrt(real * real + square.imag * square.imag) + abs(real)))
    smaller = 0.5 * abs(square.imag) / larger
    return complex(larger if real > 0 else smaller, smaller if real > 0 else larger)


# A batch's working arrays are rows of one scratch array, `work`, and these are their offsets. A complex
# quantity takes two rows. First come the fields, and then k₀/π = 2/λ and the ambient's ε and q².
_E, _H, _LOG_SCALE, _K_OVER_PI, _EPSILON_0, _Q0_SQUARED = (_ROW * row for row in (0, 2, 4, 5, 6, 7))
# The current layer's n, q and Y, and the derivative of n by its parameter.
_N, _Q, _Y, _SLOPE = (_ROW * row for row in (8, 10, 12, 14))
# The gradient's weights, `_overlap` under the layer, two real rows to be summed, and the adjoint field.
_WEIGHT, _LAST_OVERLAP, _TERMS, _ADJOINT_E, _ADJOINT_H = (_ROW * row for row in (16, 18, 20, 22, 24))
_SCRATCH_SIZE = 26 * _ROW


@inline_helper
def _scratch() -> Floats:
    """Return a zeroed scratch array that starts on a 64-byte cache line, so that no vector straddles two."""
    spare = np.zeros(_SCRATCH_SIZE + 8)
    start = -(np.int64(spare.ctypes.data) >> 3) & 7
    return spare[start : start + _SCRATCH_SIZE]


@inline_helper
def _get(work: Floats, at: int) -> complex:
    """Return the complex number with its real part at the offset `at`, and its imaginary part a row on."""
    return complex(work[at], work[at + _ROW])


@inline_helper
def _put(work: Floats, at: int, z: complex) -> None:
    """Store a complex number where `_get` reads it."""
    work[at] = z.real
    work[at + _ROW] = z.imag


@inline_helper
def _load(work: Floats, e: Complexes, h: Complexes, log_scale: Floats, wavelength: Floats) -> None:
    """Copy a batch's fields, and 2/λ, into the scratch array."""
    for w in range(len(e)):
        _put(work, _E + w, e[w])
        _put(work, _H + w, h[w])
        work[_LOG_SCALE + w] = log_scale[w]
        work[_K_OVER_PI + w] = 2 / wavelength[w]


@inline_helper
def _store(work: Floats, e: Complexes, h: Complexes, log_scale: Floats) -> None:
    """Copy the fields out of the scratch array."""
    for w in range(len(e)):
        e[w], h[w], log_scale[w] = _get(work, _E + w), _get(work, _H + w), work[_LOG_SCALE + w]


@inline_helper
def _load_light(work: Floats, ambient: Floats, cosine: float) -> None:
    """Store the ambient's ε = n₀² and q² = (n₀ cos θ)² in the scratch array.

    A layer's q² is formed from them as (ε − n₀²) + (n₀ cos θ)², which keeps its digits at grazing incidence.
    """
    for w in range(len(ambient)):
        work[_EPSILON_0 + w] = ambient[w] * ambient[w]
        work[_Q0_SQUARED + w] = (ambient[w] * cosine) ** 2


@inline_helper
def _rescale(work: Floats, count: int) -> None:
    """Divide the fields by a power of two near their size, which is exact, and update `log_scale`."""
    for w in range(count):
        e, h = _get(work, _E + w), _get(work, _H + w)
        size = abs(e.real) + abs(e.imag) + abs(h.real) + abs(h.imag)
        exponent = np.float64(np.int32(np.float64(size).view(np.int64) >> 52)) - 1023
        scale = _power_of_two(-exponent)
        _put(work, _E + w, _times(scale, e))
        _put(work, _H + w, _times(scale, h))
        work[_LOG_SCALE + w] += exponent * _LN2


@inline_helper
def _lossless_step(work: Floats, w: int, path: float, y: float, inverse_y: float) -> None:
    """Propagate the fields at one wavelength through a layer with a real q, where `path` is q d."""
    cos, sin = cos_sin(path * work[_K_OVER_PI + w])
    e, h = _get(work, _E + w), _get(work, _H + w)
    _put(work, _E + w, _times(cos, e) + _times(sin * inverse_y, complex(h.imag, -h.real)))
    _put(work, _H + w, _times(cos, h) + _times(sin * y, complex(e.imag, -e.real)))


@kernel
def _blend(
    work: Floats, row: int, table: Complexes, first: int, weights: Floats, start: int, count: int
) -> None:
    """Store Σ weights[m] · table[first + m] at the offset `row`, for `count` columns from `start`.

    This is a layer's index at `count` wavelengths, or its derivative if the weights are the `slopes`.
    """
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
def _general_step(work: Floats, count: int, thickness: float, oblique: bool, is_p: bool) -> None:
    """Propagate the fields through any layer whose index is in `work`, and leave its q and Y there.

    The factor exp(Im δ) goes into `log_scale`.
    """
    if oblique:
        for w in range(count):
            n = _get(work, _N + w)
            _put(work, _Q + w, _normal_index(n * n - work[_EPSILON_0 + w] + work[_Q0_SQUARED + w]))
    else:
        for w in range(count):
            _put(work, _Q + w, _get(work, _N + w))
    if is_p:
        for w in range(count):
            n = _get(work, _N + w)
            _put(work, _Y + w, _get(work, _Q + w) * _reciprocal(n * n))
    else:
        for w in range(count):
            _put(work, _Y + w, _get(work, _Q + w))
    for w in range(count):
        phase = _times(thickness * work[_K_OVER_PI + w], _get(work, _Q + w))
        cos, sin = cos_sin(phase.real)
        power, rest = _exp_parts(-2 * math.pi * phase.imag)
        sinh = 0.5 * (1 - power - power * rest)
        cosh = 1 - sinh
        diagonal, cross = complex(cos * cosh, -sin * sinh), complex(cos * sinh, -sin * cosh)
        e, h, y = _get(work, _E + w), _get(work, _H + w), _get(work, _Y + w)
        _put(work, _E + w, diagonal * e + cross * _reciprocal(y) * h)
        _put(work, _H + w, diagonal * h + cross * y * e)
        work[_LOG_SCALE + w] += math.pi * phase.imag


@inline_helper
def _complex_series(coefficients: tuple[float, ...], z: complex) -> complex:
    """Return a polynomial with real coefficients, highest power first, at `z`, by Goertzel's recurrence."""
    twice, norm = 2 * z.real, z.real * z.real + z.imag * z.imag
    a, b = coefficients[0], coefficients[1]
    for k in range(2, len(coefficients)):
        a, b = b + twice * a, coefficients[k] - norm * a
    return complex(a * z.real + b, a * z.imag)


@inline_helper
def _apply_thin_layer(work: Floats, w: int, depth: float, h_over_y: complex, times_y: complex) -> None:
    """Propagate the fields at one wavelength through a thin layer, whose δ² is in the row of q.

    `depth` is k₀ d, `h_over_y` is H q/Y, and `times_y` is q Y.
    """
    square = _get(work, _Q + w)
    cos, sinc = _complex_series(_COS_OF_SQUARE, square), _complex_series(_SINC_OF_SQUARE, square)
    e, h, cross = _get(work, _E + w), _get(work, _H + w), complex(depth * sinc.imag, -depth * sinc.real)
    _put(work, _E + w, cos * e + cross * h_over_y)
    _put(work, _H + w, cos * h + cross * times_y * e)


@kernel
def _thin_step(work: Floats, count: int, thickness: float, is_p: bool) -> bool:
    """Propagate the fields through a layer whose |δ| is small, or return False and leave them unchanged.

    cos δ and sin δ / δ are short series in δ², which need no square root, exponential or rescaling.
    """
    too_thick = 0
    for w in range(count):
        n, depth = _get(work, _N + w), math.pi * thickness * work[_K_OVER_PI + w]
        q_squared = n * n - work[_EPSILON_0 + w] + work[_Q0_SQUARED + w]
        square = _times(depth * depth, q_squared)
        _put(work, _Y + w, q_squared)
        _put(work, _Q + w, square)
        too_thick += abs(square.real) + abs(square.imag) > _MAX_THIN_PHASE**2
    if too_thick:
        return False
    if is_p:
        for w in range(count):
            n, depth = _get(work, _N + w), math.pi * thickness * work[_K_OVER_PI + w]
            q_times_y = _get(work, _Y + w) * _reciprocal(n * n)
            _apply_thin_layer(work, w, depth, n * n * _get(work, _H + w), q_times_y)
    else:
        for w in range(count):
            depth = math.pi * thickness * work[_K_OVER_PI + w]
            _apply_thin_layer(work, w, depth, _get(work, _H + w), _get(work, _Y + w))
    return True


@kernel
def propagate_lossless(
    index: Floats,
    thickness: Floats,
    wavelength: Floats,
    ambient: float,
    cosines: Floats,
    is_p: bool,
    fields: KernelFields,
) -> None:
    """Carry `fields` (angles, wavelengths) up in place, through layers with a real q and no dispersion."""
    work = _scratch()
    e, h, log_scale = fields
    for angle, cosine in enumerate(cosines):
        for start in range(0, len(wavelength), _BATCH):
            count = min(_BATCH, len(wavelength) - start)
            batch = slice(start, start + count)
            _load(work, e[angle, batch], h[angle, batch], log_scale[angle, batch], wavelength[batch])
            for layer in range(len(index) - 1, -1, -1):
                epsilon = index[layer] ** 2
                q = math.sqrt(epsilon - ambient**2 + (ambient * cosine) ** 2)
                y = q / epsilon if is_p else q
                path, inverse_y = q * thickness[layer], 1 / y
                for w in range(count):
                    _lossless_step(work, w, path, y, inverse_y)
                if layer % _RESCALE_EVERY == 0:
                    _rescale(work, count)
            _store(work, e[angle, batch], h[angle, batch], log_scale[angle, batch])


@kernel
def propagate(layers: KernelLayers, light: KernelLight, fields: KernelFields) -> None:
    """Carry `fields` (angles, wavelengths) up in place, through any layers."""
    work = _scratch()
    table, first, weights, thickness = layers
    column, wavelength, ambient, cosines, is_p = light
    e, h, log_scale = fields
    for angle, cosine in enumerate(cosines):
        for start in range(0, len(wavelength), _BATCH):
            count = min(_BATCH, len(wavelength) - start)
            batch = slice(start, start + count)
            _load(work, e[angle, batch], h[angle, batch], log_scale[angle, batch], wavelength[batch])
            _load_light(work, ambient[batch], cosine)
            for layer in range(len(thickness) - 1, -1, -1):
                _blend(work, _N, table, first[layer], weights[layer], column + start, count)
                # The first wavelength gives a quick guess, which `_thin_step` checks at all of them.
                seems_thin = math.pi * thickness[layer] * work[_K_OVER_PI] * work[_N] < _MAX_THIN_PHASE
                if not (seems_thin and _thin_step(work, count, thickness[layer], is_p)):
                    _general_step(work, count, thickness[layer], cosine != 1, is_p)
                if layer % _RESCALE_EVERY == 0:
                    _rescale(work, count)
            _store(work, e[angle, batch], h[angle, batch], log_scale[angle, batch])


@reduction_helper
def vector_sum(values: Floats) -> float:
    """Return the sum of the values, added in an order that vectorises."""
    total = 0.0
    for w in range(len(values)):
        total += values[w]
    return total


@inline_helper
def _times_exp(log_scale: float, weight: complex) -> complex:
    """Return `weight` · exp(`log_scale`)."""
    power, rest = _exp_parts(log_scale)
    return _times(power + power * rest, weight)


@kernel
def _weigh_adjoint(work: Floats, count: int, history: Floats, interface: int) -> None:
    """Store the adjoint field at one interface, multiplied by the weight and by the scales of both fields.

    `history` holds the adjoint field at every interface. If it is empty, the field is its own adjoint.
    """
    if len(history):
        kept = history[interface]
        for w in range(count):
            scaled = _times_exp(work[_LOG_SCALE + w] + kept[_LOG_SCALE + w], _get(work, _WEIGHT + w))
            _put(work, _ADJOINT_E + w, scaled * _get(kept, _E + w))
            _put(work, _ADJOINT_H + w, -scaled * _get(kept, _H + w))
    else:
        for w in range(count):
            scaled = _times_exp(2 * work[_LOG_SCALE + w], _get(work, _WEIGHT + w))
            _put(work, _ADJOINT_E + w, scaled * _get(work, _E + w))
            _put(work, _ADJOINT_H + w, scaled * _get(work, _H + w))


@inline_helper
def _overlap(work: Floats, w: int) -> complex:
    """Return (E H′ + H E′)/2 at one wavelength, where (E′, H′) is the weighted adjoint field."""
    e, h = _get(work, _E + w), _get(work, _H + w)
    return _times(0.5, e * _get(work, _ADJOINT_H + w) + h * _get(work, _ADJOINT_E + w))


@kernel
def sensitivities(
    layers: KernelLayers,
    slopes: Floats,
    light: KernelLight,
    fields: KernelFields,
    adjoint: KernelFields,
    weight: Complexes,
) -> Floats:
    """Return Re Σ weight · ∂W by each layer's parameter and by its thickness, with shape (2, layers).

    A layer's parameter is any real variable that sets its index, such as its porosity, and the derivatives by
    thickness are per nm. The sum is over at most one batch of wavelengths, at the first angle. W = E′H − H′E
    is the Wronskian at the top, where the adjoint field (E′, H′) is held fixed. With a = q/Y and b = qY,

        ∂W/∂d = −i k₀ (b EE′ − a HH′),
        ∂W/∂n = ½ (∂ln b/∂n)(Δ + d ∂W/∂d) − ½ (∂ln a/∂n)(Δ − d ∂W/∂d),

    where Δ is the change in (EH′ + HE′)/2 across the layer. `slopes` are the weights of the table's rows that
    give ∂n/∂parameter, and `fields` are those at the bottom. `adjoint` is (E′, −H′) at the top, which the
    layers' own matrices carry downward, and it is overwritten with its value at the bottom. If it is empty,
    the field is its own adjoint.
    """
    table, first, weights, thickness = layers
    column, wavelength, ambient, cosines, is_p = light
    work, count, cosine = _scratch(), len(wavelength), cosines[0]
    sums = np.empty((2, len(thickness)))
    _load_light(work, ambient, cosine)
    history = np.empty((len(thickness) + 1 if len(adjoint[0]) else 0, _K_OVER_PI))
    if len(history):
        _load(work, adjoint[0], adjoint[1], adjoint[2], wavelength)
        for interface in range(len(history)):
            if interface:
                _blend(work, _N, table, first[interface - 1], weights[interface - 1], column, count)
                _general_step(work, count, thickness[interface - 1], cosine != 1, is_p)
            if interface % _RESCALE_EVERY == 0:
                _rescale(work, count)
            for at in range(_K_OVER_PI):
                history[interface, at] = work[at]
        _store(work, adjoint[0], adjoint[1], adjoint[2])
    _load(work, fields[0], fields[1], fields[2], wavelength)
    for w in range(count):
        _put(work, _WEIGHT + w, weight[w])
    _weigh_adjoint(work, count, history, len(thickness))
    for w in range(count):
        _put(work, _LAST_OVERLAP + w, _overlap(work, w))
    for layer in range(len(thickness) - 1, -1, -1):
        _blend(work, _N, table, first[layer], weights[layer], column, count)
        _blend(work, _SLOPE, table, first[layer], slopes[layer], column, count)
        depth = thickness[layer]
        _general_step(work, count, depth, cosine != 1, is_p)
        _weigh_adjoint(work, count, history, layer)
        for w in range(count):
            electric = _get(work, _E + w) * _get(work, _ADJOINT_E + w)
            magnetic = _get(work, _H + w) * _get(work, _ADJOINT_H + w)
            n, q, y = _get(work, _N + w), _get(work, _Q + w), _get(work, _Y + w)
            minus_ik = complex(0, -math.pi * work[_K_OVER_PI + w])
            by_depth = minus_ik * q * (y * electric - _reciprocal(y) * magnetic)
            above = _overlap(work, w)
            change = above - _get(work, _LAST_OVERLAP + w)
            _put(work, _LAST_OVERLAP + w, above)
            by_index = n * _reciprocal(q * q) * (change + _times(depth, by_depth))
            by_index -= _times(2.0 * is_p, _reciprocal(n) * change)
            work[_TERMS + w] = (by_index * _get(work, _SLOPE + w)).real
            work[_TERMS + _ROW + w] = by_depth.real
        sums[0, layer] = vector_sum(work[_TERMS : _TERMS + count])
        sums[1, layer] = vector_sum(work[_TERMS + _ROW : _TERMS + _ROW + count])
        if layer % _RESCALE_EVERY == 0:
            _rescale(work, count)
    return sums


@kernel
def sensitivities_lossless(
    index: Floats, thickness: Floats, wavelength: Floats, fields: KernelFields, weight: Complexes
) -> Floats:
    """Return `sensitivities` by index and thickness, for lossless layers without dispersion.

    The light is at normal incidence, and the field is its own adjoint.
    """
    work, count = _scratch(), len(wavelength)
    sums = np.empty((2, len(thickness)))
    _load(work, fields[0], fields[1], fields[2], wavelength)
    below = 0.0
    for w in range(count):
        _put(work, _WEIGHT + w, _times_exp(2 * work[_LOG_SCALE + w], weight[w]))
        below += (_get(work, _WEIGHT + w) * fields[0][w] * fields[1][w]).real
    for layer in range(len(index) - 1, -1, -1):
        n, depth = index[layer], thickness[layer]
        path, inverse_n = n * depth, 1 / n
        for w in range(count):
            _lossless_step(work, w, path, n, inverse_n)
            e, h, scaled = _get(work, _E + w), _get(work, _H + w), _get(work, _WEIGHT + w)
            work[_TERMS + w] = (scaled * e * h).real
            work[_TERMS + _ROW + w] = (scaled * (_times(n * n, e * e) - h * h)).imag * work[_K_OVER_PI + w]
        above = vector_sum(work[_TERMS : _TERMS + count])
        sums[1, layer] = math.pi * vector_sum(work[_TERMS + _ROW : _TERMS + _ROW + count])
        sums[0, layer] = (above - below + depth * sums[1, layer]) * inverse_n
        below = above
        if layer % _RESCALE_EVERY == 0:
            _rescale(work, count)
            for w in range(count):
                _put(work, _WEIGHT + w, _times_exp(2 * work[_LOG_SCALE + w], weight[w]))
    return sums


@kernel
def count_unphysical(index: Complexes, smallest: float, largest: float) -> int:
    """Return how many of the refractive indices n + ik are out of range or not finite.

    An index is in range if n and k both lie between 0 and `largest`, and n + k is at least `smallest`.
    """
    count = 0
    for i in range(len(index)):
        n, k = index[i].real, index[i].imag
        count += not ((n >= 0) & (k >= 0) & (n + k >= smallest) & (n <= largest) & (k <= largest))
    return count
