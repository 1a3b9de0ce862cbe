"""The combined changes that all the defects of a field make to its sites.

A *field* is one finite patch of crystal. A *taper* is a nanobeam cavity whose pitch varies gradually, and a
*waveguide* is a W1 line defect along a row. A site is indexed as (column, row) from the site at the centre of
the field. Lengths are in grid steps. A *grid step* is the mask's address unit, `mask.grid_nm`.
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass

from fabkit.core.errors import InputError
from fabkit.geometry.cell import Cell
from fabkit.geometry.defects import DefectGeometry, SiteChange, SiteIndex, defect_geometries
from fabkit.masks.pattern.lithography import Lithography
from fabkit.masks.pattern.unit_cell import GridLattice
from fabkit.spec.defects import Defect


@dataclass(frozen=True)
class SurroundingCrystal:
    """The number of periods that are drawn around a defect, on whichever side has fewer.

    Attributes:
        columns: the holes in a cavity's own row from its centre to the edge of the field, displaced and
            tapered ones included. For a waveguide, this is its whole length in sites.
        rows: the rows between the defect's row and the edge of the field. A nanobeam has none.
    """

    columns: int
    rows: int


@dataclass(frozen=True, eq=False)
class PlacedDefect:
    """A defect with its `key` in the spec, and the `sites` of the field that it modifies.

    The methods' `columns_inside` is a function that returns the columns of a row that lie inside the field.
    """

    key: str
    defect: Defect
    geometry: DefectGeometry
    sites: tuple[SiteIndex, ...]

    def outside_error(self) -> InputError:
        """Return the error for a defect that does not lie inside the field."""
        defect = self.defect
        return InputError(
            f"{self.key}: the {defect.kind} at row {defect.row}, column {defect.column} does not lie inside "
            "the field. Rows and columns count from its middle. Move it, or enlarge the field."
        )

    def check_enclosed(self, columns_inside: Callable[[int], range]) -> None:
        """Raise InputError unless every modified site has a row of the field above it and one below it.

        A cavity's sites also need a neighbour on each side in their own row. A nanobeam has only one row.
        """
        row_steps = (0,) if self.geometry.motif.is_beam else (-1, 0, 1)
        for column, row in self.sites:
            columns = columns_inside(row)
            has_neighbours = self.defect.is_waveguide or (column - 1 in columns and column + 1 in columns)
            if not (has_neighbours and all(columns_inside(row + step) for step in row_steps)):
                raise self.outside_error()

    def surroundings(self, columns_inside: Callable[[int], range]) -> SurroundingCrystal:
        """Return how much crystal the field has around the defect."""
        geometry, column, row = self.geometry, self.defect.column, self.defect.row
        defect_row = columns_inside(row)
        if geometry.is_waveguide:
            columns = len(defect_row)
        else:
            removed = [i for (i, j), change in geometry.changes.items() if j == 0 and change.scale == 0]
            first_right = 0 if geometry.offset else 1
            right = defect_row.stop - column - first_right - sum(i >= first_right for i in removed)
            columns = min(right, column - defect_row.start - sum(i < 0 for i in removed))

        def rows_to_edge(side: int) -> int:
            """Return the number of rows below (−1) or above (+1), by bisection over all 32-bit offsets."""
            return bisect_left(range(1, 2**32), True, key=lambda step: not columns_inside(row + side * step))

        rows = 0 if geometry.motif.is_beam else min(rows_to_edge(-1), rows_to_edge(1))
        return SurroundingCrystal(columns, rows)


def drawn_geometries(cell: Cell, process: Lithography) -> tuple[DefectGeometry, ...]:
    """Return the geometries of the simulated defects, followed by those that appear only on the mask.

    That is the order of `process.defects`. Their lengths are in periods, and not in grid steps. Raises
    InputError for an invalid defect.
    """
    simulated = defect_geometries(cell, process.simulated_defects, process.periodicity)
    return simulated + defect_geometries(cell, process.mask.defects, process.periodicity, "mask.defects")


class FieldDefects:
    """All the defects of a field whose period is `period` grid steps. Changes to the same site combine.

    Attributes:
        placed: the defects, in the order of `process.defects`.
        sites: the changes that cavities make to single sites.
        rows: the changes that waveguides make to whole rows.
        widenings: for the row of each waveguide of modified width, how far each side moves outward.
        tapers: for each taper, the first column to the right of its centre, and how far each side moves out.
    """

    def __init__(self, cell: Cell, process: Lithography, lattice: GridLattice, period: int) -> None:
        self.placed: list[PlacedDefect] = []
        self.sites: dict[SiteIndex, SiteChange] = {}
        self.rows: dict[int, SiteChange] = {}
        self.widenings: dict[int, int] = {}
        self.tapers: list[tuple[int, float]] = []
        geometries = drawn_geometries(cell, process)
        for (key, defect), geometry in zip(process.defects.items(), geometries, strict=True):
            centre_x = lattice.site(defect.column, defect.row)[0] - geometry.offset * period
            sites = []
            for site, change in geometry.changes.items():
                x = centre_x + geometry.lattice_point(*site)[0] / geometry.pitch * lattice.pitch
                row = defect.row + site[1]
                column = round((x - lattice.row_offset(row)) / lattice.pitch)
                sites.append((column, row))
                in_steps = SiteChange(change.x * period, change.y * period, change.scale)
                if defect.is_waveguide:
                    self.rows[row] = self.rows.get(row, SiteChange()) + in_steps
                else:
                    self.sites[column, row] = self.sites.get((column, row), SiteChange()) + in_steps
            if widening := round(geometry.lattice_shift[1] * period):
                self.widenings[defect.row] = self.widenings.get(defect.row, 0) + widening
            if defect.kind == "taper":
                self.tapers.append((defect.column, geometry.lattice_shift[0] * period))
            self.placed.append(PlacedDefect(key, defect, geometry, tuple(sites)))

    def row_shift(self, row: int) -> int:
        """Return how far the waveguides of modified width move a row along +y."""
        return sum(((row > guide) - (row < guide)) * shift for guide, shift in self.widenings.items())

    def column_shift(self, column: int) -> float:
        """Return how far the tapers move a column along +x."""
        return sum(shift if column >= first else -shift for first, shift in self.tapers)

    def change(self, column: int, row: int) -> SiteChange:
        """Return the displacement of a site's hole, and the factor that scales its size.

        The displacements of all the defects add, and their factors multiply. A factor of zero removes the
        hole. `row_shift` and `column_shift` are not included.
        """
        return self.rows.get(row, SiteChange()) + self.sites.get((column, row), SiteChange())

    def nearest(self, column: int, row: int) -> PlacedDefect:
        """Return the defect that is nearest to a site, or the last of several that are equally near.

        The distance is counted in columns plus rows to a cavity, and in rows alone to a waveguide.
        """

        def distance(placed: PlacedDefect) -> int:
            is_cavity = not placed.defect.is_waveguide
            return min(is_cavity * abs(i - column) + abs(j - row) for i, j in placed.sites)

        return min(reversed(self.placed), key=distance)
