"""Sweeps of transmission along a device, beside its simulated features."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from fabkit.core.errors import Notice
from fabkit.fitting.features import MATCH_REACH, Match, SimulatedFeature, match_features
from fabkit.spectra.features import SweepFeatures


@dataclass(frozen=True, eq=False)
class SweepComparison:
    names: Sequence[str]
    sweeps: Sequence[SweepFeatures]
    simulated: Sequence[Sequence[SimulatedFeature]]
    """For each sweep."""

    @cached_property
    def matches(self) -> list[Match]:
        return match_features([sweep.features for sweep in self.sweeps], self.simulated)

    def notices(self) -> Iterator[Notice]:
        for name, sweep, simulated in zip(self.names, self.sweeps, self.simulated, strict=True):
            if sweep.verdict == "noise":
                yield Notice("only-noise", f"{name} holds only noise. Check the channel, and the coupling.")
            elif sweep.verdict == "featureless":
                middle = sweep.wavelength_nm[[0, -1]].mean()
                nearest = min(
                    (one.wavelength_nm for one in simulated), key=lambda at: abs(at - middle), default=None
                )
                hint = f" The nearest simulated one is at {nearest:.0f} nm." if nearest else ""
                yield Notice(
                    "no-features",
                    f"{name} shows light, but no feature: neither an edge nor a resonance.{hint}",
                )
        for match in self.matches:
            feature = (
                f"{self.names[match.sweep]}: the {match.measured.kind} at "
                f"{match.measured.wavelength_nm:.1f} nm"
            )
            if match.measured.near_noise:
                yield Notice(
                    "near-noise", f"{feature} is near the noise, and may be off by more than it seems."
                )
            if match.simulated is None:
                yield Notice(
                    "feature-unmatched",
                    f"{feature} has no simulated one of its kind within {MATCH_REACH:.0%}, and is not used. "
                    'Check the spec, and for TM light set gap = "TM".',
                )
