"""What all the defects of a field do to its sites, counted from the field's middle and in grid steps."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from fabkit.core.errors import InputError
from fabkit.geometry.defects import DefectGeometry, SiteChange, SiteIndex
from fabkit.masks.lattice import Rows
from fabkit.spec.defects import Defect

Fitting = Callable[[int], range]
"""The columns of a row that lie inside the field."""


@dataclass(frozen=True)
class Surroundings:
    """How much crystal is drawn around a defect, on whichever side has less.

    Attributes:
        columns: the holes of a cavity's own row from its middle to the field's edge, moved and tapered ones
            included. For a waveguide, its whole length in sites.
        rows: the rows from the defect's to the field's edge. A beam has none.
    """

    columns: int
    rows: int


@dataclass(frozen=True, eq=False)
class DrawnDefect:
    """A defect under its key in the spec, with the sites that it alters in the field's numbering."""

    key: str
    defect: Defect
    geometry: DefectGeometry
    sites: tuple[SiteIndex, ...]

    def outside(self) -> InputError:
        defect = self.defect
        return InputError(
            f"{self.key}: the {defect.kind} at row {defect.row}, column {defect.column} does not lie inside "
            "the field. Rows and columns count from its middle. Move it, or enlarge the field."
        )

    def check_enclosed(self, fitting: Fitting) -> None:
        """Every altered site needs crystal on every side."""
        steps = (0,) if self.geometry.motif.is_beam else (-1, 0, 1)
        for column, row in self.sites:
            beside = self.defect.is_waveguide or (column - 1 in fitting(row) and column + 1 in fitting(row))
            if not (beside and all(fitting(row + step) for step in steps)):
                raise self.outside()

    def surroundings(self, fitting: Fitting) -> Surroundings:
        geometry, column, row = self.geometry, self.defect.column, self.defect.row
        own = fitting(row)
        if geometry.is_waveguide:
            columns = len(own)
        else:
            gaps = [at for (at, up), change in geometry.changes.items() if up == 0 and change.scale == 0]
            first = 0 if geometry.offset else 1
            right = own.stop - column - first - sum(at >= first for at in gaps)
            columns = min(right, column - own.start - sum(at < 0 for at in gaps))
        rows = 0 if geometry.motif.is_beam else min(_rows_to_edge(fitting, row, side) for side in (-1, 1))
        return Surroundings(columns, rows)


def _rows_to_edge(fitting: Fitting, row: int, side: int) -> int:
    inside, outside = 0, 2**32
    while outside - inside > 1:
        middle = (inside + outside) // 2
        inside, outside = (middle, outside) if fitting(row + side * middle) else (inside, middle)
    return inside


@dataclass(frozen=True, eq=False)
class Alterations:
    """Changes that fall on one site add up.

    Attributes:
        sites: the changes of single sites.
        rows: the changes of whole rows, by waveguides.
        widenings: for the row of each waveguide that has another width, how far each side moves out.
        tapers: for each taper, the first column to the right of its middle, and how far each side moves out.
    """

    defects: tuple[DrawnDefect, ...] = ()
    sites: Mapping[SiteIndex, SiteChange] = field(default_factory=dict)
    rows: Mapping[int, SiteChange] = field(default_factory=dict)
    widenings: Mapping[int, int] = field(default_factory=dict)
    tapers: tuple[tuple[int, float], ...] = ()

    def lift(self, row: int) -> int:
        """How far the waveguides move a row up."""
        return sum(((row > own) - (row < own)) * step for own, step in self.widenings.items())

    def slide(self, column: int) -> float:
        """How far the tapers move a column to the right."""
        return sum(step if column >= first else -step for first, step in self.tapers)

    def change(self, column: int, row: int) -> SiteChange:
        return self.rows.get(row, SiteChange()) + self.sites.get((column, row), SiteChange())

    def key_near(self, column: int, row: int) -> str:
        """The key of the defect that is nearest to a site."""

        def distance(drawn: DrawnDefect) -> int:
            across = not drawn.defect.is_waveguide
            return min(across * abs(at - column) + abs(up - row) for at, up in drawn.sites)

        return min(reversed(self.defects), key=distance).key


def alterations_of(
    defects: Mapping[str, Defect], geometries: Sequence[DefectGeometry], lattice: Rows, period: int
) -> Alterations:
    """`period` is in grid steps."""
    drawn, tapers = [], []
    sites: dict[SiteIndex, SiteChange] = {}
    rows: dict[int, SiteChange] = {}
    widenings: dict[int, int] = {}
    for (key, defect), geometry in zip(defects.items(), geometries, strict=True):
        own, middle = [], lattice.site(defect.column, defect.row)[0] - geometry.offset * period
        for site, change in geometry.changes.items():
            row, step = defect.row + site[1], SiteChange(change.x * period, change.y * period, change.scale)
            x = middle + geometry.lattice_point(*site)[0] / geometry.pitch * lattice.pitch
            own.append((round((x - lattice.shift(row)) / lattice.pitch), row))
            if defect.is_waveguide:
                rows[row] = rows.get(row, SiteChange()) + step
            else:
                sites[own[-1]] = sites.get(own[-1], SiteChange()) + step
        if widening := round(geometry.spread[1] * period):
            widenings[defect.row] = widenings.get(defect.row, 0) + widening
        if defect.kind == "taper":
            tapers.append((defect.column, geometry.spread[0] * period))
        drawn.append(DrawnDefect(key, defect, geometry, tuple(own)))
    return Alterations(tuple(drawn), sites, rows, widenings, tuple(tapers))
