"""One discretisation of a defect, and solving modes in it: from nothing, or from those of another."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.threads import core_count, thread_map
from fabkit.geometry.cell import EllipticRegion
from fabkit.geometry.regions import outline_of
from fabkit.solvers.pwe.operators import Fields
from fabkit.solvers.slab.defects.assembly import operator_of
from fabkit.solvers.slab.defects.axes import Axis
from fabkit.solvers.slab.defects.coarse import coarse_model, coarse_reach
from fabkit.solvers.slab.defects.iteration import SupercellModes, refined
from fabkit.solvers.slab.defects.observables import energy_density, rim_ratios
from fabkit.solvers.slab.defects.operator import SupercellOperator
from fabkit.solvers.slab.defects.supercell import DefectStructure, Supercell

Item = TypeVar("Item")
Answer = TypeVar("Answer")
Window = tuple[float, float]
"""The lower and upper a/λ of a gap."""

RESOLUTIONS = (8, 16, 24, 32, 48, 64)
"""Grid points a period."""
LEAST_SECOND = 12
"""What stands in for the second of those, in a supercell too large for it."""
CONFINED = 0.25
"""A bound mode's energy density at the rim is under this share of its mean. A band state's is 0.3 or more."""
MAX_AMPLITUDES = 500_000
MAX_COARSE = 4500
"""The most unknowns of one field, and of the dense model, which keep a solve within about 2 GB."""
UNSETTLED = 1e-3
"""A mode whose iteration ends with a greater error has not been found."""

_MATCHED, _CLEAR = 1.5, 1.0
"""Beside a beam: the thickness of the matched layer, and the least room before it, in periods."""
_TOLERANCES = {False: 1e-5, True: 5e-5}
_MEMORY = 1.6e9
_CONE = 1.08
WIDER = 0.04
"""The dense model's modes are taken from this far outside the gap, since it errs by up to that."""
_CLOSE, _WIDEST, _MOST_TOGETHER = 0.013, 0.02, 6
"""Modes this close in a/λ are iterated together, since the dense model may have them mixed."""
RICHER = (1.4, 2.0)
"""Where the dense model proves too poor, its reach grows by these factors."""


@dataclass(frozen=True)
class Setting:
    """`parities` and `phases` are those of the two `Axis`. `degree` is that of the polynomials s, and
    `cone` the greatest g along a beam that may radiate. `richness` is the dense model's.
    """

    structure: DefectStructure
    columns: int
    rows: int
    degree: int
    resolution: int = RESOLUTIONS[0]
    parities: tuple[int, int] = (0, 0)
    phases: tuple[float, float] = (0.5, 0.5)
    cone: float = 0.0
    richness: float = 1.0

    @cached_property
    def supercell(self) -> Supercell:
        return Supercell(self.structure, self.columns, self.rows)

    @cached_property
    def axes(self) -> tuple[Axis, Axis]:
        shape = self.supercell.grid_shape(self.resolution)
        x, y = map(Axis, self.supercell.lengths, shape, self.parities, self.phases)
        return (
            replace(x, travelling=self.structure.geometry.is_waveguide),
            replace(y, matched=_MATCHED * self.structure.is_beam),
        )

    @property
    def bounded(self) -> tuple[int, ...]:
        """The axes along which the lattice holds the mode."""
        return (0,) if self.structure.is_beam else (1,) if self.structure.geometry.is_waveguide else (0, 1)

    def operator(self, axes: tuple[Axis, Axis] | None = None) -> SupercellOperator:
        x, y = axes or self.axes
        return operator_of(
            self.structure, (x, y), self.supercell.eta((x.points, y.points)), self.degree, self.cone
        )

    def fits(self, frequency: float) -> bool:
        """Whether it is within the limits on memory."""
        amplitudes, coarse = self._sizes(frequency)
        return amplitudes <= MAX_AMPLITUDES and coarse <= MAX_COARSE

    def map(
        self, function: Callable[[Item], Answer], items: Sequence[Item], frequency: float
    ) -> list[Answer]:
        """On all cores, but with no more solves of this size at once than memory allows."""
        step = max(1, int(_MEMORY / self.memory(frequency)))
        step = max(1, len(items)) if step >= core_count() else step
        batches = (thread_map(function, items[start : start + step]) for start in range(0, len(items), step))
        return [answer for batch in batches for answer in batch]

    def memory(self, frequency: float) -> float:
        """About the bytes that one solve in this supercell takes."""
        amplitudes, coarse = replace(self, resolution=RESOLUTIONS[2])._sizes(frequency)
        return 600 * min(amplitudes, MAX_AMPLITUDES) + 60 * coarse**2

    def _sizes(self, frequency: float) -> tuple[float, float]:
        """The unknowns of a field, and of the dense model."""
        film, share = self.structure.film, 0.5 ** np.count_nonzero(self.parities)
        polynomials = 1 if film is None else (self.degree + 2) * (1 if film.symmetric else 2)
        area = share * math.prod(self.supercell.lengths)
        coarse = area * np.pi * (self.richness * coarse_reach(self.structure, frequency)) ** 2
        amplitudes = share * math.prod(axis.points for axis in self.axes) * polynomials
        return float(amplitudes), float(coarse)

    def finer(self, frequency: float) -> "Setting | None":
        """On the next grid, if there is one that fits."""
        finer = [resolution for resolution in RESOLUTIONS if resolution > self.resolution][:1]
        finer += [LEAST_SECOND] * (self.resolution < LEAST_SECOND)
        return next((one for each in finer if (one := replace(self, resolution=each)).fits(frequency)), None)

    def larger(self) -> "Setting":
        """With half as much lattice again around the defect."""
        margins = np.array(self.supercell.lengths) / 2 - _reach_of(self.structure)
        columns, rows = _sites(self.structure, 1.5 * margins)
        return replace(
            self,
            columns=columns if 0 in self.bounded else self.columns,
            rows=rows if 1 in self.bounded else self.rows,
        )

    def follow(self, modes: SupercellModes, leaky: bool = False, shift: float = 1.0) -> SupercellModes:
        """The same modes in this setting, where they lie at about `shift` times their a/λ."""
        operator, frequency = self.operator(), shift * float(modes.frequencies.real.mean())
        guesses = operator.taken_from(modes.operator, modes.fields)
        model = coarse_model(operator, frequency, self.richness)
        found = refined(model, guesses, frequency, _TOLERANCES[leaky], leaky)
        richer = replace(self, richness=RICHER[0])
        # A mode that was settled before is there to be found.
        if (
            modes.errors.max() < UNSETTLED < found.errors.max()
            and self.richness == 1
            and richer.fits(frequency)
        ):
            return richer.follow(modes, leaky, shift)
        return found

    def search(self, window: Window) -> list["ModeGuesses"]:
        """The dense model's confined modes in and near a window, in groups of nearly equal a/λ."""
        operator, middle = self.operator(), sum(window) / 2
        # Between unequal claddings, the other polarisation's band states would mix with the modes by chance.
        model = coarse_model(operator, middle, self.richness, *([] if operator.absorber is None else [0.0]))
        frequencies, vectors = model.modes(middle, (window[0] * (1 - WIDER), window[1] * (1 + WIDER)))
        ratios = [
            rim_ratios(operator, energy_density(operator, model.prolonged(vector[None])))[0]
            for vector in vectors
        ]
        rows = np.flatnonzero(np.array(ratios) < CONFINED)
        return [
            ModeGuesses(
                self._about(frequencies[group].max()),
                operator,
                frequencies[group],
                model.prolonged(vectors[group]),
            )
            for group in _groups(frequencies, rows)
        ]

    def _about(self, frequency: float) -> "Setting":
        film, host = self.structure.film, self.structure.geometry.motif.host
        if film is None or not self.structure.is_beam:
            return self
        return replace(self, cone=_CONE * float(frequency) * max(film.cladding_index, math.sqrt(host)))


@dataclass(frozen=True, eq=False)
class ModeGuesses:
    """Guesses of modes with nearly equal a/λ, in the basis of `operator`."""

    setting: Setting
    operator: SupercellOperator
    frequencies: Floats
    fields: Fields

    def solved(self, leaky: bool = False) -> SupercellModes:
        rough = SupercellModes(
            self.operator, self.frequencies.astype(complex), self.fields, np.ones(len(self.fields))
        )
        return self.setting.follow(rough, leaky)


def first_settings(structure: DefectStructure, window: Window) -> list[Setting]:
    """One for each symmetry under the defect's mirrors, in a supercell that suits the gap's width."""
    geometry, film = structure.geometry, structure.film
    width = 2 * (window[1] - window[0]) / sum(window)
    margins = np.array([7 * geometry.pitch, 6 * geometry.row_height]) * np.clip(np.sqrt(0.18 / width), 1, 1.7)
    if structure.is_beam:
        margins = np.array([np.clip(2 / width, 10, 80), _MATCHED + _CLEAR])
    elif geometry.is_waveguide:
        margins *= 1.3
    degree = 0
    if film is not None:
        degree = 2 + 2 * int(film.thickness / 1.2) + (structure.polarization == "TM" or not film.symmetric)
    along, across = ((1, -1) if has_mirror else (0,) for has_mirror in geometry.mirrors)
    if geometry.is_waveguide:
        along = (0,)
    if structure.is_beam and geometry.mirrors[1]:  # its stop band is that of the fundamental mode's parity
        across = (1 if structure.polarization == "TE" else -1,)
    sites = _sites(structure, margins)
    return [Setting(structure, *sites, degree, parities=(x, y)) for x in along for y in across]


def grid_error(structure: DefectStructure, coarser: int, finer: int, change: Floats) -> Floats:
    """What is left of a `change` between two resolutions. At corners, E is singular and converges slowly."""
    is_round = all(isinstance(shape, EllipticRegion) for shape in structure.geometry.motif.shapes)
    order = 2.0 if is_round or (structure.film is None and structure.polarization == "TM") else 1.3
    order += 0.5 * (is_round and coarser == RESOLUTIONS[0])  # measured: over 3 on the first step
    return np.asarray(np.abs(change) / ((finer / coarser) ** order - 1))


def _reach_of(structure: DefectStructure) -> Floats:
    """The greatest |x| and |y| of the defect; for a beam, y is that of its walls."""
    geometry = structure.geometry
    reach = np.add(geometry.extent, geometry.spread)
    if structure.is_beam:
        moves = max((abs(change.y) for change in geometry.changes.values()), default=0.0)
        scale = max([1.0, *(change.scale for change in geometry.changes.values())])
        heights = [np.abs(outline_of(strip)[:, 1]).max() for strip in geometry.motif.strips]
        heights += [moves + scale * np.abs(outline_of(shape)[:, 1]).max() for shape in geometry.motif.shapes]
        reach[1] = max(heights)
    return np.asarray(reach)


def _sites(structure: DefectStructure, margins: Floats) -> tuple[int, int]:
    """Even counts of columns and rows. On an oblique lattice, the rows that best close the rectangle."""
    geometry = structure.geometry
    halves = _reach_of(structure) - geometry.spread + margins
    columns = 1 if geometry.is_waveguide else 2 * math.ceil(halves[0] / geometry.pitch - 1e-6)
    if structure.is_beam:
        return columns, math.ceil(2 * halves[1] - 1e-6)
    least, slant = 2 * math.ceil(halves[1] / geometry.row_height - 1e-6), geometry.motif.vectors[1, 0]
    seams = {
        rows: abs(math.remainder(rows * slant / geometry.pitch, 1)) for rows in range(least, least + 8, 2)
    }
    return columns, min(seams, key=lambda rows: round(seams[rows] + 0.01 * rows, 6))


def _groups(frequencies: Floats, rows: Fields) -> list[Fields]:
    """Runs of close modes, with a long run cut at its widest step."""
    if len(rows) < 2:
        return [rows] if len(rows) else []
    steps = np.diff(np.log(frequencies[rows]))
    if steps.max() < _CLOSE and steps.sum() < _WIDEST and len(rows) <= _MOST_TOGETHER:
        return [rows]
    cut = int(steps.argmax()) + 1
    return _groups(frequencies, rows[:cut]) + _groups(frequencies, rows[cut:])
