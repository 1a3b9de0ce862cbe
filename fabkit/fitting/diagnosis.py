"""What a user must know before trusting a fit."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Protocol

import numpy as np

from fabkit.core.arrays import Bools, Floats
from fabkit.core.errors import Notice
from fabkit.core.options import option
from fabkit.fitting.fit import SCALES, Fit
from fabkit.fitting.uncertainty import is_white
from fabkit.search.parameters import Parameter
from fabkit.spectra.noise import scatter

_LOOSE = 0.125  # ± 2 standard errors then cover half the bounds
_TIED = 0.95
_AT_BOUND = 1e-4
_RIVAL_CHI_SQUARE = 9.0
_POOR, _HOPELESS = 0.35, 0.6  # of the spectra's own variation, left unexplained
_FAR_ABOVE = 3.0  # times the noise
_WIDENED, _OPEN = 1.5, 0.0025  # times the standard error under a known lamp; and a share of the value
_NEGLIGIBLE = 1e-3
_SIGNIFICANT_CHI_SQUARE = 30.0  # a search through all fringe orders gains up to this much from noise alone

UNCONVERGED = Notice(
    "instrument-unconverged",
    "The spectrum has features too fine to average fully over the line shape and the cone, so the "
    "simulation may ripple. Give a very thick layer coherent = false.",
)


class Estimate(Protocol):
    """What a fit of spectra and a fit of features have in common."""

    @property
    def parameters(self) -> Sequence[Parameter]: ...

    @property
    def values(self) -> Floats: ...

    @property
    def stderr(self) -> Floats: ...

    @property
    def correlations(self) -> Floats: ...


def unfixed(fit: Estimate) -> Bools:
    """The parameters about which the data say little more than their bounds do."""
    return np.asarray(fit.stderr > _LOOSE * np.array([one.high - one.low for one in fit.parameters]))


def on_bounds(fit: Estimate) -> Bools:
    """The parameters that a bound holds back. One that may vanish is free to."""
    low, high, may_vanish = np.array([(one.low, one.high, one.may_vanish) for one in fit.parameters]).T
    margin = np.minimum(_AT_BOUND * (high - low), fit.stderr / 2 + 1e-9 * (high - low))
    return np.asarray((high - fit.values < margin) | ((fit.values - low < margin) & (may_vanish == 0)))


def is_poor(fit: Fit) -> bool:
    """Whether a spectrum's misfit is far above its noise and a good part of its features, or is hopeless."""
    return is_hopeless(fit) or any(
        share > _POOR and rms > _FAR_ABOVE * scatter(residuals)
        for residuals, rms, share in zip(fit.residuals, *_misfits(fit), strict=True)
    )


def is_hopeless(fit: Fit) -> bool:
    """Whether the residuals are more than noise, and not much smaller than the spectra's features."""
    variation = np.sqrt(np.mean(fit.variations**2))
    is_most = fit.rms > max(_HOPELESS * variation, _NEGLIGIBLE) and not all(map(is_white, fit.residuals))
    return is_most or _is_all_baseline(fit)


def _misfits(fit: Fit) -> tuple[Floats, Floats]:
    """Each spectrum's RMS, and that as a share of its variation. A flat one borrows from the others'."""
    rms = np.array([np.sqrt(np.mean(residuals**2)) for residuals in fit.residuals])
    return rms, rms / np.maximum(fit.variations, max(fit.variations.max() / 2, _NEGLIGIBLE / _POOR))


def _is_all_baseline(fit: Fit) -> bool:
    """Whether the baselines would fit about as well with no sample."""
    each = zip(fit.residuals, fit.variations, strict=True)
    gained = sum(len(residuals) * (variation**2 - np.mean(residuals**2)) for residuals, variation in each)
    return all(fit.baselines) and gained <= _SIGNIFICANT_CHI_SQUARE * max(fit.rms, 1e-6) ** 2


def _poor_fit(fit: Fit) -> Notice:
    if _is_all_baseline(fit):
        return Notice(
            "poor-fit",
            "A smooth baseline alone fits as well as with the sample, so the values mean little. Measure a "
            "range that holds more fringes or a band, or give a reference.",
        )
    rms, shares = _misfits(fit)
    worst = int(np.argmax(shares))
    lamp = f" If a spectrum has no sound reference, give {option('baseline')}." * (not any(fit.baselines))
    return Notice(
        "poor-fit",
        f"The best fit leaves an RMS of {rms[worst]:.3g} in {fit.observations[worst].measurement.name}, "
        f"where the noise is {scatter(fit.residuals[worst]):.2g} and the spectrum's features are "
        f"{fit.variations[worst]:.2g}, so its values mean little. Check the layers, the bounds, the angle "
        f"and the reference, and cut off noisy ends with {option('range_nm')}.{lamp}",
    )


def diagnose(fit: Fit, has_bounds: bool = True) -> Iterator[Notice]:
    """`has_bounds` says whether the user sets the bounds, and so can be advised to change them."""
    if is_poor(fit):
        yield _poor_fit(fit)
    yield from parameter_notices(fit)
    advice = "Narrow the bounds, or add a spectrum" if has_bounds else "Widen the range"
    yield from islice(chain(_rivals(fit, advice), _traded_with_baseline(fit)), 1)
    if (inflation := max(fit.uncertainty.inflation)) > 1.5 and fit.rms > 1e-6:
        yield Notice(
            "residuals-correlated",
            f"The residuals are not independent noise: about {inflation:.0f} neighbouring points count as "
            f"one, and the standard errors are widened up to {np.sqrt(inflation):.1f} times for it. If the "
            "cause is something that the model lacks, the values may be off by more.",
        )
    if not fit.converged:
        yield UNCONVERGED


def parameter_notices(
    fit: Estimate, remedy: str = "a spectrum at another angle or in a liquid"
) -> Iterator[Notice]:
    each = zip(fit.parameters, fit.values, fit.stderr, unfixed(fit), on_bounds(fit), strict=True)
    for parameter, value, error, is_loose, is_held in each:
        side = "lower" if value < (parameter.low + parameter.high) / 2 else "upper"
        held = f"{parameter.label} ended on its {side} bound, {value:.6g}."
        if is_held and parameter.label.startswith(SCALES):
            yield Notice(
                "bound-hit",
                f"{held} Check {option('y_unit')} and the reference, or give {option('baseline')}, which "
                "allows any scale.",
            )
        elif is_loose:
            doubt = f"its standard error is {error:.3g}" if np.isfinite(error) else "other values fit as well"
            yield Notice(
                "parameter-not-fixed",
                f"The data do not fix {parameter.label}: {doubt}. Give it a plain value, or add {remedy}.",
            )
        elif is_held:
            yield Notice(
                "bound-hit",
                f"{held} The best value may lie beyond it, and the standard errors do not hold there.",
            )


def indistinct(fit: Estimate) -> Iterator[Notice]:
    """Parameters that trade against each other, so that the data fix only a combination of them."""
    loose = unfixed(fit)
    tied = ~(np.abs(fit.correlations) < _TIED) & (loose[:, None] | loose) & ~np.eye(len(loose), dtype=bool)
    tied &= np.isfinite(fit.correlations) | (loose[:, None] & loose)
    if labels := [one.label for one, row in zip(fit.parameters, tied, strict=True) if row.any()]:
        yield Notice(
            "parameters-indistinct",
            f"The data cannot tell {' from '.join(labels)}: they fix only a combination, and the values "
            "shown are one choice of many. Measure one of them another way, and give it a plain value.",
        )


def _rivals(fit: Fit, advice: str) -> Iterator[Notice]:
    """Another minimum, outside the standard errors, whose χ² is not significantly higher."""
    independent = fit.independent_points
    spans = np.array([one.high - one.low for one in fit.parameters])
    for values, rms in fit.rivals:
        distance = np.abs(values - fit.values) / np.maximum(fit.stderr, 1e-4 * spans)
        if distance.max() > 4 and independent * (rms**2 - fit.rms**2) < _RIVAL_CHI_SQUARE * fit.rms**2:
            apart = [i for i in np.argsort(-distance)[:4] if distance[i] > 4]
            other = ", ".join(f"{fit.parameters[i].label} = {values[i]:.5g}" for i in apart)
            yield Notice(
                "ambiguous-fit",
                f"Another solution fits nearly as well (RMS {rms:.4g} against {fit.rms:.4g}): {other}. The "
                f"standard errors do not cover it. {advice}.",
            )


def _traded_with_baseline(fit: Fit) -> Iterator[Notice]:
    """Values that the baseline leaves open. Its form is a choice, so their errors may be larger still."""
    if fit.referenced_stderr is None:
        return
    for one, value, error, least in zip(
        fit.parameters, fit.values, fit.stderr, fit.referenced_stderr, strict=True
    ):
        if error > max(_WIDENED * least, _OPEN * abs(value)) and not one.may_vanish:
            yield Notice(
                "ambiguous-fit",
                f"The baseline can take the place of a change in {one.label}, which may be off by several "
                "standard errors. Measure a range with more fringes, add a spectrum in a liquid, or give a "
                "reference.",
            )
