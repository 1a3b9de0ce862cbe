"""Why a design misses its target, and what would help."""

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import Notice
from fabkit.films.design.problem import ReflectorProblem
from fabkit.films.design.sinusoids import needed_optical_thickness_nm
from fabkit.films.design.target import TargetCurve

MISSED_RMS = 0.025

_SKIRT = 1.03
_BRIGHT = 0.45  # above what a bare wafer gives


def shortfall(problem: ReflectorProblem, rms: float, method: str) -> list[Notice]:
    if rms <= MISSED_RMS:
        return []
    missed = f"The design misses its target by RMS {rms:.3f}."
    obstacles = _obstacles(problem)
    if method != "refined":
        advice = " ".join([missed, 'Use method = "refined", which comes closer.', *obstacles])
        return [Notice("target-missed", advice)]
    general = (
        "More optical thickness resolves finer features, and a wider index range, a larger max_step or "
        "more iterations give the optimiser more room."
    )
    return [Notice("target-out-of-reach", " ".join([missed, *(obstacles or [general])]))]


def spill(wanted: TargetCurve, wavelength_nm: Floats, reflected: Floats) -> list[Notice]:
    """A second band, or a shoulder, that a user who asked for this target would not expect."""
    short, long = wanted.band_nm
    outside = (wavelength_nm < short / _SKIRT) | (wavelength_nm > long * _SKIRT)
    beyond = np.where(outside, reflected, 0)
    if beyond.max() <= max(_BRIGHT, wanted.reflectance.max() / 2):
        return []
    message = (
        f"Outside its band, R reaches {beyond.max():.2f}, at {wavelength_nm[beyond.argmax()]:.0f} nm. "
        "If that matters, use more optical thickness, or a target file that is 0 there."
    )
    return [Notice("reflects-outside-band", message)]


def _obstacles(problem: ReflectorProblem) -> list[str]:
    wavelength = np.linspace(*problem.wanted.band_nm, 401)
    wanted, film = problem.wanted.at(wavelength), problem.mean_index(wavelength)
    depth, needed = problem.optical_thickness_nm, needed_optical_thickness_nm(problem)
    found = []
    if needed > 0.8 * depth:
        found.append(
            f"With indices from {problem.index_min:.4g} to {problem.index_max:.4g}, this target takes "
            f"about {1.25 * needed / 1000:.3g} µm of optical thickness, and the film has {depth / 1000:.3g}: "
            "give it more depth or more index contrast, or lower the target."
        )
    round_trip = 8 * np.pi * film.imag / (problem.index_mean * wavelength)  # loss for each nm of optical path
    for name, medium, seen, remedy in zip(
        ("top surface", "substrate"),
        problem.media(wavelength),
        np.exp(-np.outer([0, depth], round_trip)),
        (
            "use lower indices",
            "lift the film off (substrate = 1.0), or use more depth or more index contrast",
        ),
        strict=True,
    ):
        echo = np.max(abs((film - medium) / (film + medium)) ** 2 * seen)
        if echo > max(0.03, wanted.min()):
            found.append(
                f"The {name} reflects up to {echo:.0%} by itself, which the film must cancel: {remedy}."
            )
    # Each wavelength is reflected below those that are shorter, so it crosses their share of the depth twice.
    share = np.cumsum(wanted) / max(wanted.sum(), 1e-12)
    excess = wanted - np.exp(-round_trip * min(needed, depth) * share)
    if excess.max() > 0.02:
        found.append(
            f"The film absorbs or scatters too much near {wavelength[excess.argmax()]:.0f} nm: oxidise it, "
            "use more index contrast so that light turns back sooner, lower the target, or move it to longer "
            "wavelengths."
        )
    return found
