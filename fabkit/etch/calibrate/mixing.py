"""Which mixing rule the test wafers' spectra favour, and what each rule makes of them."""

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

RULES = ("bruggeman", "looyenga", "maxwell-garnett", NO_MIXING)
"""The first is the default."""

_TRIAL_WAFERS = 3
_DECISIVE = 10.0
_ALIKE = 1.1
_CLEAR = 1.2
_SAME_RATE = 0.01


@dataclass(frozen=True, eq=False)
class RuleTrial:
    """One rule's fits of the wafers on which the rules are compared."""

    rule: str
    fits: Sequence[Fit]

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean([found.rms**2 for found in self.fits])))

    @property
    def thickness_nm(self) -> float:
        """The wafers' mean."""
        return float(np.mean([found.values[1] for found in self.fits]))

    @property
    def spectrum_names(self) -> list[str]:
        return [observation.measurement.name for fit in self.fits for observation in fit.observations]

    def __str__(self) -> str:
        return f"{self.rule} {self.rms:.2g} at {self.thickness_nm:,.0f} nm"


def possible_rules(runs: Sequence[EtchRun], mixing: str | None) -> tuple[str, ...]:
    """Indices without a wavelength can stay only indices. Porosities and filled pores need a rule."""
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
    rules = RULES[:-1] if porous else RULES
    return (mixing, *(rule for rule in rules if rule != mixing)) if mixing else rules


def try_rules(
    rules: Sequence[str], layer: SingleLayer, wafers: Sequence[Sequence[Observation]], is_chosen: bool
) -> list[RuleTrial]:
    """Each rule on a few wafers, until one is clearly best; on a single wafer if the rule `is_chosen`.

    A wafer that no rule explains says nothing about them, and the next takes its place.
    """
    wanted = 1 if is_chosen else _TRIAL_WAFERS
    across = np.linspace(0, len(wafers) - 1, _TRIAL_WAFERS).round().astype(int).tolist()
    candidates = list(dict.fromkeys([*across, *range(len(wafers))]))[: wanted + 1]
    rows = []
    for place in tracked("Comparing mixing rules", candidates):
        fits = [replace(layer, mixing=rule).fit(wafers[place], DESCENT) for rule in rules]
        if all(map(is_hopeless, fits)):
            continue
        rows.append(fits)
        best, second, *_ = sorted(found.rms for found in fits)
        if len(rows) == wanted or second > _CLEAR * best:
            break
    return [RuleTrial(rule, fits) for rule, *fits in zip(rules, *rows, strict=True) if fits]


def choose_rule(
    rules: Sequence[str], trials: Sequence[RuleTrial], mixing: str | None
) -> tuple[str, list[Notice]]:
    """The rule that was asked for; or else the first of those that fit as well as the best."""
    if not trials:
        return rules[0], list(_assumed(rules[0], mixing))
    best = min(trials, key=lambda trial: trial.rms)
    chosen, *equals = (trial for trial in trials if _fits_as_well(trial, best))
    figures = f"Each rule's RMS and mean thickness: {', '.join(map(str, trials))}."
    if mixing:
        if trials[0].rms <= _CLEAR * best.rms + 1e-4:
            return mixing, []
        message = f"The rule {mixing!r} fits the spectra worse than {best.rule!r}. {figures}"
        return mixing, [Notice("mixing-fits-worse", message)]
    verdict = "fits the spectra best"
    if equals:
        apart = max(abs(trial.thickness_nm / chosen.thickness_nm - 1) for trial in equals)
        verdict = f"fits the spectra as well as {' or '.join(trial.rule for trial in equals)}"
        verdict += f", whose rates differ by up to {apart:.0%}" * (apart > _SAME_RATE)
    meaning = "the porosities hold under it alone"
    if chosen.rule == NO_MIXING:
        meaning = "the process is by index, without dispersion"
    message = f"No {option('mixing')} is given. The rule {chosen.rule!r} {verdict}, and {meaning}. {figures}"
    return chosen.rule, [Notice("mixing-chosen", message)]


def _fits_as_well(trial: RuleTrial, best: RuleTrial) -> bool:
    """Correlated residuals count for fewer points; but however few, a clearly larger RMS is no tie."""
    excess = sum(
        2 * its.independent_points * np.log((own.rms + 1e-12) / (its.rms + 1e-12))
        for own, its in zip(trial.fits, best.fits, strict=True)
    )
    return bool(excess < _DECISIVE and trial.rms <= _ALIKE * best.rms + 1e-12)


def _assumed(rule: str, mixing: str | None) -> Iterator[Notice]:
    if mixing is None and rule != NO_MIXING:
        message = f"No {option('mixing')} is given, so the porosities are read by the rule {rule!r}."
        yield Notice("mixing-chosen", message)
    elif mixing not in (None, rule):
        yield Notice(
            "mixing-unused",
            f"The indices have no wavelength_nm, so the process is by index, and {option('mixing')} is not "
            "used.",
        )
