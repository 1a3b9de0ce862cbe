"""Seeded sweeps of devices on a chip, with known edges and resonances."""

from dataclasses import dataclass, field

import numpy as np


@dataclass
class Truth:
    kind: str
    """short or long for an edge, and peak or dip."""
    wavelength_nm: float
    tolerance_nm: float
    width_nm: float | None = None


@dataclass
class Made:
    wavelength_nm: np.ndarray
    level_db: np.ndarray
    truth: list[Truth] = field(default_factory=list)
    about: str = ""


def grating(x, centre, width, strength, shifted=False):
    """Coupled-mode T of a Bragg grating with κL = `strength`, or of its two halves a quarter wave apart."""
    detuning = 2 * (x - centre) / width + 1e-12j
    root = np.sqrt(1 - detuning**2)
    length = strength / (1 + shifted)
    forward = np.cosh(root * length) + 1j * detuning * np.sinh(root * length) / root
    return 1 / np.abs(forward**2 - (np.sinh(root * length) / root) ** 2 if shifted else forward) ** 2


def lorentzian(x, centre, width):
    return 1 / (1 + (2 * (x - centre) / width) ** 2)


def logistic(x):
    return (1 + np.tanh(x / 2)) / 2


def device(kind, x, random):
    """T of one device near the middle of the sweep, and its features."""
    span, step = np.ptp(x), x[1] - x[0]
    centre = x.mean() + span * random.uniform(-0.12, 0.12)
    scale = centre / 1550
    line = max(step * random.uniform(3, 8), scale * 10 ** random.uniform(-1.7, -0.3))
    depth = random.uniform(8, 45)
    soft = scale * random.uniform(0.03, 0.8)
    band = max(span * random.uniform(0.06, 0.25), 10 * step, 14 * soft)
    edges = [("short", centre - band / 2), ("long", centre + band / 2)]
    tolerance = max(1.5 * step, 0.5 * scale + 1.5 * soft)

    def stop(depth):
        return 10 ** (-depth / 10 * logistic((x - edges[0][1]) / soft) * logistic((edges[1][1] - x) / soft))

    both = [Truth(*edge, tolerance) for edge in edges]
    if kind == "edge":
        side = random.choice([1, -1])
        passed = 10 ** (-depth / 10 * logistic(side * (centre - x) / soft))
        return passed, [Truth("long" if side > 0 else "short", centre, tolerance)]
    if kind == "band":
        return stop(depth), both
    if kind == "grating":
        band = max(span * 10 ** random.uniform(-2.3, -0.8), 12 * step)
        passed = grating(x, centre, band, random.uniform(2.5, 12))
        sides = ("short", centre - band / 2), ("long", centre + band / 2)
        return passed, [Truth(*edge, max(1.5 * step, 0.15 * band)) for edge in sides]
    if kind == "cavity":
        line, at = min(line, band / 40), centre + band * random.uniform(-0.2, 0.2)
        line = max(line, 1.2 * step)
        passed = stop(max(depth, 28)) + 10 ** random.uniform(-0.8, 0) * lorentzian(x, at, line)
        both = [Truth(*edge, tolerance + 3 * line) for edge in edges]
        return passed, [both[0], Truth("peak", at, line / 4, line), both[1]]
    if kind == "shifted":
        band, strength = max(span * random.uniform(0.03, 0.2), 150 * step), random.uniform(3.5, 5)
        band = min(band, span / 4)
        line = band / np.sinh(strength / 2) ** 2 / 2
        # Each half is a mirror of half the strength, whose first zero bounds the band.
        reach = band / 2 * (1 + np.hypot(1, 2 * np.pi / strength)) / 2
        return grating(x, centre, band, strength, True), [
            Truth("short", centre - reach, band / 4),
            Truth("peak", centre, line / 4),
            Truth("long", centre + reach, band / 4),
        ]
    if kind == "dip":
        passed = 1 - (1 - 10 ** -random.uniform(0.5, 2.5)) * lorentzian(x, centre, line)
        return passed, [Truth("dip", centre, line / 4, line)]
    if kind == "fano":
        q, detuning = random.choice([-1, 1]) * random.uniform(0.2, 0.7), 2 * (x - centre) / line
        return 0.03 + (q + detuning) ** 2 / (1 + detuning**2), [Truth("dip", centre, line / 4, line)]
    if kind == "peak":
        return lorentzian(x, centre, line), [Truth("peak", centre, line / 4, line)]
    return np.full(x.size, float(kind == "envelope")), []


KINDS = ("edge", "band", "grating", "cavity", "shifted", "dip", "fano", "peak", "envelope", "noise")


def sweep(kind, seed, most_points=100_000):
    """A device behind two grating couplers, with ripple, on a detector with one of several kinds of floor."""
    random = np.random.default_rng([seed, KINDS.index(kind)])
    middle = random.choice([780, 1064, 1310, 1550, 1550, 2200])
    span = middle / 1550 * random.uniform(70, 130)
    fewest = (
        2000
        if kind in ("cavity", "shifted")
        else 150
        if kind in ("edge", "band", "envelope", "noise")
        else 500
    )
    count = int(np.exp(random.uniform(np.log(fewest), np.log(most_points))))
    x = np.linspace(middle - span / 2, middle + span / 2, count)
    passed, truth = device(kind, x, random)
    detector = random.choice(["linear", "flagged", "clamped", "decibel", "none"][: 4 + (kind != "noise")])
    if detector == "none":
        return Made(x, 10 * np.log10(passed), truth, f"{count} points, ideal")
    offset = 2 * (x - middle - span * random.uniform(-0.05, 0.05)) / span
    envelope = -random.uniform(10, 55) * (offset**2 + random.uniform(-0.2, 0.2) * offset**3)
    ripple, period = random.choice([0, 0.15, 0.5]), middle / 1550 * 10 ** random.uniform(-0.7, 0.5)
    envelope += ripple * np.sin(2 * np.pi * x / period)
    floor = 10 ** -random.uniform(3.5, 4.5)
    power = passed * 10 ** ((envelope + random.choice([0.02, 0.1, 0.25]) * random.normal(size=count)) / 10)
    if detector == "linear":
        level = 10 * np.log10(np.abs(power + floor * random.normal(size=count)))
    elif detector == "flagged":
        level = 10 * np.log10(np.maximum(power + floor * random.normal(1, size=count), 1e-19))
    elif detector == "clamped":
        level = 10 * np.log10(np.maximum(power, floor))
    else:
        level = 10 * np.log10(power + floor * 10 ** (0.2 * random.normal(size=count)))
    about = f"{count} points, {detector} floor, ripple of {ripple} dB every {period:.2g} nm"
    return Made(x, level - 20, truth, about)


def faults(made, found):
    """How the features that were found differ from the true ones."""
    kinds = [feature.passes or feature.shape for feature in found.features]
    if kinds != [true.kind for true in made.truth]:
        return [f"found {kinds}"]
    pairs = list(zip(made.truth, found.features, strict=True))
    return [
        f"{true.kind} is {one.wavelength_nm - true.wavelength_nm:+.3g} nm off"
        for true, one in pairs
        if abs(one.wavelength_nm - true.wavelength_nm) > true.tolerance_nm
    ] + [
        f"{true.kind} is {one.width_nm / true.width_nm:.3g} times as wide"
        for true, one in pairs
        if true.width_nm and abs(np.log(one.width_nm / true.width_nm)) > 0.25
    ]
