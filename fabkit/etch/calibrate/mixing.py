"""Choosing the effective-medium approximation (the *mixing rule*) that best fits the test wafers' spectra."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.errors import InputError, Notice
from fabkit.core.options import option
from fabkit.core.progress import tracked
from fabkit.etch.calibrate.runs import EtchRun
from fabkit.etch.calibrate.wafers import NO_MIXING, SingleLayer
from fabkit.fitting.diagnosis import is_hopeless
from fabkit.fitting.fit import Fit
from fabkit.fitting.instrument import Observation
from fabkit.fitting.minima import DESCENT

MIXING_RULES = ("bruggeman", "looyenga", "maxwell-garnett", NO_MIXING)
"""The rules in order of preference. The first is the default, and `NO_MIXING` means a nondispersive index."""

_TRIAL_WAFERS = 3
"""The maximum number of wafers on which the rules are compared.

Each costs one fit for every rule. Three sample the start, the middle and the end of the table.
"""
_DECISIVE_CHI_SQUARE = 10.0
"""The excess in χ² over the best rule that excludes a tie. It corresponds to about three standard errors."""
_TIE_RMS_RATIO = 1.1
"""The largest ratio to the best RMS that can be a tie.

This heuristic guards the χ² test, which is weak when correlated residuals leave few independent points.
"""
_DECISIVE_RMS_RATIO = 1.2
"""The ratio to the best RMS above which a rule is clearly worse.

It is chosen by judgement. A smaller one would end the comparison, or warn the user, on weaker evidence.
"""
_RATE_TOLERANCE = 0.01
"""Tied rules whose etch rates differ by more than this fraction, which would print as 1%, have that reported.
"""


@dataclass(frozen=True, eq=False)
class RuleTrial:
    """One rule's fits of the wafers on which the rules are compared."""

    rule: str
    fits: Sequence[Fit]

    @property
    def rms(self) -> float:
        """The RMS residual, averaged in quadrature over the wafers."""
        return float(np.sqrt(np.mean([fit.rms**2 for fit in self.fits])))

    @property
    def thickness_nm(self) -> float:
        """The mean fitted thickness of the wafers."""
        return float(np.mean([fit.values[1] for fit in self.fits]))

    @property
    def spectrum_names(self) -> list[str]:
        return [observation.measurement.name for fit in self.fits for observation in fit.observations]

    def __str__(self) -> str:
        return f"{self.rule} {self.rms:.2g} at {self.thickness_nm:,.0f} nm"


def possible_rules(runs: Sequence[EtchRun], mixing: str | None) -> tuple[str, ...]:
    """Return the rules that suit the runs, starting with the requested rule `mixing` if it is among them.

    An index without a wavelength cannot be converted to a porosity, and so allows only `NO_MIXING`. A
    porosity or a spectrum with filled pores needs a true mixing rule.
    """
    bare_index = next((run for run in runs if run.index and not run.wavelength_nm), None)
    porous = next((run for run in runs if run.porosity or run.wet_spectrum), None)
    if bare_index and (porous or (mixing not in (None, NO_MIXING) and any(not run.index for run in runs))):
        raise InputError(
            f"{bare_index.where}: an index becomes a porosity only at a known wavelength. Add a column "
            "wavelength_nm, or give all runs the same quantity."
        )
    if porous and mixing == NO_MIXING:
        what = "a porosity belongs to" if porous.porosity else "a wet spectrum needs"
        raise InputError(f"{porous.where}: {what} a mixing rule. Choose another {option('mixing')}.")
    if bare_index or (mixing is None and all(run.index for run in runs)):
        return (NO_MIXING,)
    rules = MIXING_RULES[:-1] if porous else MIXING_RULES
    return (mixing, *(rule for rule in rules if rule != mixing)) if mixing else rules


def try_rules(
    rules: Sequence[str], layer: SingleLayer, wafers: Sequence[Sequence[Observation]], is_chosen: bool
) -> list[RuleTrial]:
    """Fit every rule to a few wafers until one rule is clearly best, and return the trials in the order of
    `rules`.

    `wafers` holds the spectra of each wafer. If the user has chosen the rule (`is_chosen`), one wafer
    suffices. A wafer that no rule fits is passed over, and one spare wafer may replace it. The list is empty
    if none fits.
    """
    wafer_count = 1 if is_chosen else _TRIAL_WAFERS
    spread_out = np.linspace(0, len(wafers) - 1, _TRIAL_WAFERS).round().astype(int).tolist()
    candidates = list(dict.fromkeys([*spread_out, *range(len(wafers))]))[: wafer_count + 1]
    rows = []
    for position in tracked("Comparing mixing rules", candidates):
        fits = [replace(layer, mixing=rule).fit(wafers[position], DESCENT) for rule in rules]
        if all(map(is_hopeless, fits)):
            continue
        rows.append(fits)
        best, second, *_ = sorted(fit.rms for fit in fits)
        if len(rows) == wafer_count or second > _DECISIVE_RMS_RATIO * best:
            break
    return [RuleTrial(rule, fits) for rule, *fits in zip(rules, *rows, strict=True) if fits]


def choose_rule(
    rules: Sequence[str], trials: Sequence[RuleTrial], mixing: str | None
) -> tuple[str, list[Notice]]:
    """Return the rule to use, and notices that explain the choice.

    It is the requested rule `mixing`, or else the first of the rules that tie with the best fit.
    """
    if not trials:
        return rules[0], list(_untested_rule_notices(rules[0], mixing))
    best = min(trials, key=lambda trial: trial.rms)
    chosen, *ties = (trial for trial in trials if _fits_as_well(trial, best))
    figures = f"Each rule's RMS and mean thickness: {', '.join(map(str, trials))}."
    if mixing:
        if trials[0].rms <= _DECISIVE_RMS_RATIO * best.rms + 1e-4:
            return mixing, []
        message = f"The rule {mixing!r} fits the spectra worse than {best.rule!r}. {figures}"
        return mixing, [Notice("mixing-fits-worse", message)]
    verdict = "fits the spectra best"
    if ties:
        rate_spread = max(abs(trial.thickness_nm / chosen.thickness_nm - 1) for trial in ties)
        verdict = f"fits the spectra as well as {' or '.join(trial.rule for trial in ties)}"
        verdict += f", whose rates differ by up to {rate_spread:.0%}" * (rate_spread > _RATE_TOLERANCE)
    meaning = "the porosities hold under it alone"
    if chosen.rule == NO_MIXING:
        meaning = "the process is by index, without dispersion"
    message = f"No {option('mixing')} is given. The rule {chosen.rule!r} {verdict}, and {meaning}. {figures}"
    return chosen.rule, [Notice("mixing-chosen", message)]


def _fits_as_well(trial: RuleTrial, best: RuleTrial) -> bool:
    """Return whether a trial ties with the best one, both in RMS and in χ².

    The excess χ² of a wafer is N ln(rms²/best rms²), where N counts only its independent points.
    """
    excess_chi_square = sum(
        2 * best_fit.independent_points * np.log((fit.rms + 1e-12) / (best_fit.rms + 1e-12))
        for fit, best_fit in zip(trial.fits, best.fits, strict=True)
    )
    return bool(excess_chi_square < _DECISIVE_CHI_SQUARE and trial.rms <= _TIE_RMS_RATIO * best.rms + 1e-12)


def _untested_rule_notices(rule: str, mixing: str | None) -> Iterator[Notice]:
    """Yield a notice if a rule was assumed without a comparison, or if the requested one was not used."""
    if mixing is None and rule != NO_MIXING:
        message = f"No {option('mixing')} is given, so the porosities are read by the rule {rule!r}."
        yield Notice("mixing-chosen", message)
    elif mixing not in (None, rule):
        yield Notice(
            "mixing-unused",
            f"The indices have no wavelength_nm, so the process is by index, and {option('mixing')} is not "
            "used.",
        )


RULES = MIXING_RULES  # ALIAS
