"""A patterned layer between uniform layers and two claddings, and the fundamental mode of such a stack.

Lengths are in periods a, wavenumbers are in units of 2π/a, and frequencies are a/λ. The *film* is everything
between the two semi-infinite claddings.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from scipy.optimize import brentq

from fabkit.geometry.cell import Polarization


class FilmLayer(NamedTuple):
    """A uniform layer of the film."""

    thickness: float
    epsilon: float


@dataclass(frozen=True)
class CladFilm:
    """The vertical profile of a slab.

    Attributes:
        thickness: that of the patterned layer.
        above, below: the permittivities of the claddings.
        layers_above, layers_below: the uniform layers on each side of the patterned one, from the top down.
        slope: the distance by which the solid grows at each sidewall, per unit of depth. The pattern is given
            at the top of its layer.
        center: the height of the patterned layer's middle above the plane z = 0, about which modes are
            classed as TE-like or TM-like.
        buffer_epsilon: the permittivity of a uniform layer that is thick enough to guide modes of its own, or
            else 0. Those modes are not the film's, so only what lies below its light line counts as guided.
    """

    thickness: float
    above: float = 1.0
    below: float = 1.0
    layers_above: tuple[FilmLayer, ...] = ()
    layers_below: tuple[FilmLayer, ...] = ()
    slope: float = 0.0
    center: float = 0.0
    buffer_epsilon: float = 0.0

    @property
    def symmetric(self) -> bool:
        """Whether z = 0 is a mirror plane."""
        return self.above == self.below and self.layers_above[::-1] == self.layers_below and not self.slope

    @property
    def uniform_layers(self) -> tuple[FilmLayer, ...]:
        return *self.layers_above, *self.layers_below

    @property
    def is_plain(self) -> bool:
        """Whether the film is a single layer with vertical sidewalls, so that ε does not vary through it."""
        return not (self.uniform_layers or self.slope)

    @property
    def total_thickness(self) -> float:
        """The distance between the claddings."""
        return self.thickness + sum(layer.thickness for layer in self.uniform_layers)

    @property
    def cladding_index(self) -> float:
        """The higher of the claddings' refractive indices."""
        return math.sqrt(max(self.above, self.below))

    @property
    def light_line_index(self) -> float:
        """The refractive index that sets the light line, which is that of a cladding or of a buffer layer."""
        return math.sqrt(max(self.above, self.below, self.buffer_epsilon))

    def stack(self, epsilon: float) -> tuple[FilmLayer, ...]:
        """Return all the layers from the top down, with a uniform `epsilon` in place of the pattern."""
        return *self.layers_above, FilmLayer(self.thickness, epsilon), *self.layers_below

    def highest_epsilon(self, epsilon: float) -> float:
        """Return the highest permittivity in the film, if that of its pattern is `epsilon`."""
        return max(layer.epsilon for layer in self.stack(epsilon))

    def scaled(self, factor: float) -> "CladFilm":
        """Return the film with every length multiplied by `factor`."""
        above, below = (
            tuple(FilmLayer(factor * thickness, epsilon) for thickness, epsilon in layers)
            for layers in (self.layers_above, self.layers_below)
        )
        thickness, center = factor * self.thickness, factor * self.center
        return replace(self, thickness=thickness, layers_above=above, layers_below=below, center=center)

    def effective_index(self, epsilon: float, frequency: float, polarization: Polarization) -> float:
        """Return the fundamental mode's effective index, with a uniform `epsilon` in place of the pattern.

        Below cutoff, the result is the higher cladding index.
        """
        highest = math.sqrt(self.highest_epsilon(epsilon))

        def mismatch(index: float) -> float:
            return self._excess_phase(epsilon, frequency, index, polarization)

        if highest <= self.cladding_index or mismatch(self.cladding_index) <= 0:
            return self.cladding_index
        return float(brentq(mismatch, self.cladding_index, highest, xtol=1e-13))

    def fundamental_frequency(self, epsilon: float, k: float, polarization: Polarization) -> float:
        """Return a/λ of that fundamental mode at the in-plane wavenumber `k`, or else the light line's."""
        light_line, highest = k / self.cladding_index, math.sqrt(self.highest_epsilon(epsilon))

        def mismatch(frequency: float) -> float:
            return self._excess_phase(epsilon, frequency, k / frequency, polarization)

        if not k or highest <= self.cladding_index or mismatch(light_line) <= 0:
            return light_line
        return float(brentq(mismatch, k / highest, light_line, xtol=1e-13))

    def second_cutoff(self, epsilon: float) -> float:
        """Return the a/λ above which that film guides a second TM mode, or infinity if it guides nothing."""
        if math.sqrt(self.highest_epsilon(epsilon)) <= self.cladding_index:
            return math.inf

        def mismatch(frequency: float) -> float:
            return self._excess_phase(epsilon, frequency, self.cladding_index, "TM") - math.pi

        upper = 1 / self.total_thickness
        while mismatch(upper) < 0:
            upper *= 2
        return float(brentq(mismatch, 0, upper))

    def _excess_phase(
        self, epsilon: float, frequency: float, index: float, polarization: Polarization
    ) -> float:
        """Return a phase that is zero if `index` is the fundamental mode's, and positive if it is lower.

        The field u, which is E for TE and H for TM, and v = u′/w are continuous, with w = 1 for TE and w = ε
        for TM. The solution that decays into the upper cladding is carried down through the layers by their
        transfer matrices. The result is its accumulated Prüfer angle atan(u/v), less that of a field that
        decays into the lower cladding. Each step spans under π of phase, so that no turn is lost.
        """

        def weight(medium: float) -> float:
            return 1.0 if polarization == "TE" else medium

        def decay_ratio(cladding: float) -> float:
            return math.sqrt(max(index**2 - cladding, 0)) / weight(cladding)

        phase = math.atan2(1, decay_ratio(self.above))
        for thickness, medium in self.stack(epsilon):
            excess, path = medium - index**2, 2 * math.pi * frequency * thickness
            wavenumber = max(math.sqrt(abs(excess)), 1e-12)
            steps = 1 + int(wavenumber * path / 3) if excess > 0 else 1
            angle = wavenumber * path / steps
            cosine, sine = (math.cos(angle), math.sin(angle)) if excess > 0 else (1.0, math.tanh(angle))
            for _ in range(steps):
                u, v = math.sin(phase), math.cos(phase)
                next_u = cosine * u + sine / wavenumber * weight(medium) * v
                next_v = cosine * v - sine / wavenumber * excess / weight(medium) * u
                phase += math.atan2(next_u * v - next_v * u, next_u * u + next_v * v)
        return phase - math.atan2(1, -decay_ratio(self.below))
