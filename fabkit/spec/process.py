"""The process file of a porous-silicon etch, and the test etches from which one is calibrated.

A process states the porosity (or refractive index) and the etch rate that each current density gives for one
type of wafer in one electrochemical cell, and the limits of that cell and its current source.

*Drift* is the systematic change of rate and porosity with depth as the hydrofluoric acid (HF) is depleted,
and *scatter* is the random variation from one etch to the next. A *recipe* is the current against time that
etches a film, and the *run sheet* is the printed instructions that accompany it.
"""

from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from fabkit.spec.base import (
    Count,
    Flag,
    Fraction,
    Many,
    Name,
    NonNegative,
    Number,
    Positive,
    SpecModel,
    Stored,
)
from fabkit.spec.material import Dense, HostCorrection, Mixing, Rayleigh, check_oxidized_host

MAX_CALIBRATION_ROWS = 1000
"""The most rows of a calibration, which is far more than a laboratory measures."""
MAX_BLUR_NM = 1000
"""The largest accepted width of the etch front. It only guards against absurd input."""

CurrentDensity = Annotated[Positive, Field(ge=1e-3, le=1e5)]
Seconds = Annotated[Positive, Field(ge=1e-6, le=1e5)]
Depth = Annotated[Positive, Field(ge=1e-3, le=1e5)]
Milliamperes = Annotated[Positive, Field(ge=1e-9, le=1e7)]
Deviation = Annotated[NonNegative, Field(le=0.5)]


class CalibrationRow(SpecModel):
    """What one current density gives at the top of a film."""

    current_density_ma_cm2: CurrentDensity
    """The current over the etched area."""
    porosity: Annotated[Fraction, Field(gt=0, lt=1)] | None = None
    """As a fraction, before oxidation, under the process's `mixing`."""
    index: Annotated[Positive, Field(ge=1, le=20)] | None = None
    """In place of `porosity`: the index of the finished film, without dispersion."""
    rate_nm_s: Annotated[Positive, Field(ge=1e-3, le=1e5)]
    """How fast the film grows."""

    @property
    def level(self) -> float:
        """The calibrated quantity: the porosity as a fraction, or else the refractive index."""
        return self.porosity or self.index or 0.0

    @model_validator(mode="after")
    def _check_one_quantity(self) -> Self:
        self._require_one("porosity", "index")
        return self


class Drift(SpecModel):
    """How a constant current's film changes as the HF depletes: linearly in depth, with the pauses in use."""

    depth_um: Depth
    """The depth at which the changes below hold."""
    rate_factor: Annotated[Positive, Field(ge=0.1, le=10)] = 1.0
    """The rate there over the rate at the top: 0.9 is 10% slower."""
    porosity_shift: Annotated[Number, Field(ge=-0.5, le=0.5)] = 0.0
    """The porosity there less that at the top, for a calibration by porosity."""
    index_shift: Annotated[Number, Field(ge=-2, le=2)] = 0.0
    """The index there less that at the top, for a calibration by index."""
    current_dependence: Annotated[Number, Field(ge=-8, le=8)] | None = None
    """How much both drifts increase from the lowest calibrated current density to the highest, as a fraction
    of the values above. Those values then apply at the middle of the calibrated porosities or indices, and
    the drifts vary linearly about it. A value of 1 makes them 0.5 and 1.5 times as large at the two ends."""


class Pauses(SpecModel):
    """Rests at zero current, in which the HF recovers."""

    every_s: Annotated[Seconds, Field(ge=1e-3)]
    """The longest stretch of etching between two pauses."""
    duration_s: Seconds
    """The length of a pause."""


class Sacrificial(SpecModel):
    """A layer that is etched and stripped first, in a run of its own."""

    current_density_ma_cm2: CurrentDensity
    """It may lie outside the calibration, but not past electropolishing."""
    duration_s: Seconds
    """How long it is etched."""


class Liftoff(SpecModel):
    """The last step, which frees the film from the wafer."""

    current_density_ma_cm2: CurrentDensity
    """It may lie outside the calibration, and past electropolishing."""
    duration_s: Seconds
    """The length of one pulse."""
    pulses: Annotated[Count, Field(le=1000)] = 1
    """How many pulses."""
    rest_s: Seconds | None = None
    """A rest at zero current before each pulse."""


class Source(SpecModel):
    """What the lab's current source can do. An `instrument` in [etch] adds its own limits."""

    min_current_ma: Milliamperes | None = None
    """The least current that it holds, zero apart."""
    max_current_ma: Milliamperes | None = None
    """The greatest current."""
    resolution_ma: Milliamperes | None = None
    """Currents are rounded to multiples of this."""
    min_step_s: Seconds | None = None
    """The shortest step that it follows."""
    resolution_s: Seconds | None = None
    """The end of each step is rounded to a multiple of this."""


class Scatter(SpecModel):
    """Errors from one etch to the next, each as a standard deviation."""

    rate: Deviation | None = None
    """Of the etch rate, as a share of it, alike through the film: 0.02 is 2%."""
    porosity: Deviation | None = None
    """Of the porosity, alike through the film: 0.01 is one point in a hundred."""
    index: Deviation | None = None
    """Of the index at the reference wavelength, alike through the film."""
    drift: Deviation | None = None
    """Of drift that is not compensated: the share by which the rate and n − 1 are off at the bottom."""
    timing_s: Annotated[NonNegative, Field(le=100)] | None = None
    """Of the moment of each change of current, each on its own."""


class Process(Stored):
    """An etch calibration, with the limits and habits of the cell that it was measured in."""

    name: Name
    """The process's name in reports and scripts."""
    origin: Annotated[str, Field(max_length=5000)] | None = None
    """Where the calibration comes from. It is printed on the run sheet."""
    illustrative: Flag = False
    """True if the figures were not measured in your cell. All that is made from them then says so."""
    wafer: Name | None = None
    """For the run sheet: doping, resistivity and orientation."""
    electrolyte: Name | None = None
    """For the run sheet."""
    mixing: Mixing | None = None
    """The effective-medium rule that the calibration's porosities belong to."""
    host: Dense | None = None
    """The wafer, and so the film's skeleton. The default is undoped silicon, or that of a stack's layers."""
    host_correction: HostCorrection | None = None
    """A correction of the host's n and k within the film. It is written if the fitted spectra require it."""
    oxidized: Fraction = 0.0
    """The share of the silicon that is oxidised after the etch. Designs aim at the oxidised film."""
    rayleigh: Rayleigh | None = None
    """Scattering loss of the finished film."""
    blur_nm: Annotated[NonNegative, Field(le=MAX_BLUR_NM)] = 0.0
    """The etch front's depth: the standard deviation of a Gaussian on the porosity, or else on the index."""
    min_current_density_ma_cm2: CurrentDensity | None = None
    """Narrows the range of the layers' currents, which is otherwise that of the calibration."""
    max_current_density_ma_cm2: CurrentDensity | None = None
    """The same, from above."""
    electropolishing_ma_cm2: CurrentDensity | None = None
    """The current density past which silicon dissolves whole. Only a lift-off may exceed it."""
    max_depth_um: Depth | None = None
    """The depth past which a film cracks as it dries."""
    max_porosity: Annotated[Fraction, Field(gt=0)] | None = None
    """The porosity past which it cracks."""
    drift: Drift | None = None
    """Drift with depth, which recipes compensate."""
    pauses: Pauses | None = None
    """Pauses to insert."""
    sacrificial: Sacrificial | None = None
    """A sacrificial run to export beside the recipe."""
    liftoff: Liftoff | None = None
    """A lift-off to end the recipe with."""
    source: Source | None = None
    """The current source's range and resolution."""
    scatter: Scatter | None = None
    """The measured errors, which [tolerances] defaults to."""
    calibration: Annotated[Many[CalibrationRow], Field(max_length=MAX_CALIBRATION_ROWS)]
    """Two or more rows, interpolated by monotone cubics (linearly if two) and never extrapolated."""

    @property
    def by_porosity(self) -> bool:
        """Whether the calibration gives porosities, and not refractive indices."""
        return self.calibration[0].porosity is not None

    @property
    def current_range(self) -> tuple[float, float]:
        """The lowest and highest current density of a layer in mA/cm², given the calibration and limits."""
        first, last = (self.calibration[end].current_density_ma_cm2 for end in (0, -1))
        caps = (last, self.max_current_density_ma_cm2, self.electropolishing_ma_cm2)
        return max(first, self.min_current_density_ma_cm2 or 0), min(cap for cap in caps if cap)

    @field_validator("calibration")
    @classmethod
    def _sort_and_check_calibration(cls, rows: tuple[CalibrationRow, ...]) -> tuple[CalibrationRow, ...]:
        """Return the rows sorted by current density, after checking that the calibration can be inverted.

        The porosity or index must be strictly monotonic. Currents within a relative 1e-6, and porosities or
        indices within 1e-9, count as equal.
        """
        if len(rows) < 2:
            raise ValueError("needs two or more rows, at different currents.")
        if len({row.porosity is None for row in rows}) > 1:
            raise ValueError("some rows give porosity and others index. Give the same one in all.")
        rows = tuple(sorted(rows, key=lambda row: row.current_density_ma_cm2))
        trend = rows[-1].level - rows[0].level
        for before, after in pairwise(rows):
            currents = before.current_density_ma_cm2, after.current_density_ma_cm2
            if currents[1] - currents[0] < 1e-6 * currents[1]:
                raise ValueError(f"two rows are at {currents[0]:g} mA/cm². Average them into one.")
            if (after.level - before.level) * trend <= 0 or abs(after.level - before.level) < 1e-9:
                raise ValueError(
                    f"the {'index' if before.index else 'porosity'} must rise or fall steadily with the "
                    f"current, but is {before.level:g} at {currents[0]:g} mA/cm² and {after.level:g} at "
                    f"{currents[1]:g}. Correct or remove one of these rows."
                )
        return rows

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        """Refuse keys that do not suit the kind of calibration, and limits that leave no usable current."""
        if self.by_porosity and not self.mixing:
            raise ValueError('a porosity belongs to a mixing rule. Add mixing = "..." beside name.')
        porosity_keys = {
            "host": self.host,
            "host_correction": self.host_correction,
            "oxidized": self.oxidized,
            "max_porosity": self.max_porosity,
            "drift.porosity_shift": self.drift and self.drift.porosity_shift,
            "scatter.porosity": self.scatter and self.scatter.porosity,
        }
        index_keys = {"drift.index_shift": self.drift and self.drift.index_shift}
        misplaced = index_keys if self.by_porosity else porosity_keys
        for key in filter(misplaced.get, misplaced):
            kind = "porosity" if self.by_porosity else "index"
            raise ValueError(f"{key} does not apply to a calibration by {kind}. Remove it.")
        check_oxidized_host(self.oxidized, self.host)
        low, high = self.current_range
        if low >= high:
            raise ValueError(
                f"no current is left between {low:g} and {high:g} mA/cm². Check min_current_density_ma_cm2, "
                "max_current_density_ma_cm2 and electropolishing_ma_cm2 against the calibration."
            )
        return self


class Run(SpecModel):
    """A test wafer: its current and time, and either its spectrum or its thickness and porosity or index."""

    current_density_ma_cm2: CurrentDensity
    """The current over the etched area."""
    time_s: Annotated[Number, Field(ge=1e-3, le=1e7)]
    """How long it was etched."""
    spectrum: object = None
    """A `Measurement` of the dry layer, or the path of one."""
    thickness_nm: Annotated[Number, Field(ge=0.1, le=1e8)] | None = None
    """In place of a spectrum: the layer's thickness."""
    porosity: Annotated[Number, Field(ge=0.001, le=0.999)] | None = None
    """With the thickness: the porosity, as a fraction."""
    index: Annotated[Number, Field(ge=1, le=20)] | None = None
    """In place of the porosity."""
    wavelength_nm: Annotated[Number, Field(ge=1, le=1e6)] | None = None
    """Where `index` holds."""
    wet_spectrum: object = None
    """A spectrum of the same layer with its pores filled. The two are fitted together."""
    medium: object = None
    """The liquid of `wet_spectrum`, unless that names its own."""

    @model_validator(mode="after")
    def _check_complete(self) -> Self:
        """Require either a dry or wet spectrum, or a thickness with exactly one of porosity and index.

        `medium` is refused without `wet_spectrum`.
        """
        is_set = [value is not None for value in (self.thickness_nm, self.porosity, self.index)]
        if self.medium is not None and self.wet_spectrum is None:
            raise ValueError("medium is the liquid of wet_spectrum. Add that, or leave medium out.")
        is_measured = self.spectrum is not None or self.wet_spectrum is not None
        if any(is_set) if is_measured else not (is_set[0] and sum(is_set) == 2):
            raise ValueError("a run needs either spectrum, or thickness_nm with one of porosity and index.")
        return self
