"""n,k tables: the built-in ones and users' files."""

from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from fabkit.core.archive import is_zip
from fabkit.core.arrays import Complexes, Floats
from fabkit.core.errors import InputError, Notice
from fabkit.core.files import InputFile, read_input
from fabkit.core.tables import read_table
from fabkit.core.text import decode_text
from fabkit.materials.readers import curves
from fabkit.materials.readers.columns import read_columns
from fabkit.materials.readers.formulas import DispersionFormula
from fabkit.materials.readers.refractiveindex import read_yaml
from fabkit.materials.readers.sopra import read_sopra
from fabkit.materials.readers.woollam import read_woollam
from fabkit.spec.base import sample_values
from fabkit.spec.material import MIN_INDEX, Tabulated

_ROUNDING = 1e-9  # a range converted from µm or eV may miss a round number of nm by this share
_STRAIGHT, _MOST_NODES = 1e-6, 20_000


@dataclass(frozen=True)
class IndexTable:
    """n and k, each at its own ascending wavelengths in nm; shapes (2, rows)."""

    name: str
    n: Floats
    k: Floats
    notices: tuple[Notice, ...] = ()
    formula: DispersionFormula | None = None
    """If there is one, it gives n, and `n` gives only its range."""

    @property
    def range_nm(self) -> tuple[float, float]:
        return max(self.n[0, 0], self.k[0, 0]), min(self.n[0, -1], self.k[0, -1])

    def index(self, wavelength_nm: Floats) -> Complexes:
        """Linear interpolation, never extrapolation."""
        low, high = self.range_nm
        for end in (wavelength_nm.min(), wavelength_nm.max()):
            if not low * (1 - _ROUNDING) <= end <= high * (1 + _ROUNDING):
                advice = "Keep to that range, or give an n,k file that covers more."
                if low <= 1000 * end <= high:
                    advice = "A spec's wavelengths are in nm, not µm. If they are, check the table's unit."
                elif low <= end / 1000 <= high < 100:
                    advice = "If the table's wavelengths are in µm, head them wavelength_um."
                raise InputError(
                    f"{end:g} nm is outside the table for {self.name}, which covers {low:g} to {high:g} nm. "
                    + advice
                )
        return np.asarray(self._real_part(wavelength_nm) + 1j * np.interp(wavelength_nm, *self.k))

    def nodes_nm(self) -> Floats:
        """Wavelengths between which straight lines give the index; for a formula, to about 1e-6."""
        nodes = np.unique(np.concatenate([self.n[0], self.k[0]]).clip(*self.range_nm))
        if self.formula is None:
            return nodes
        nodes = np.union1d(nodes, np.geomspace(*self.range_nm, 17))
        while len(nodes) < _MOST_NODES:
            n, middles = self._real_part(nodes), (nodes[:-1] + nodes[1:]) / 2
            is_bent = np.abs(self._real_part(middles) - (n[:-1] + n[1:]) / 2) > _STRAIGHT
            if not is_bent.any():
                break
            nodes = np.union1d(nodes, middles[is_bent])
        return nodes

    def _real_part(self, wavelength_nm: Floats) -> Floats:
        if self.formula is None:
            return np.asarray(np.interp(wavelength_nm, *self.n))
        n = self.formula.n(wavelength_nm)
        if (absurd := ~((n >= MIN_INDEX) & (n <= curves.largest_index(wavelength_nm)))).any():
            raise InputError(
                f"The formula of {self.name} gives no physical index at {wavelength_nm[absurd][0]:g} nm. "
                "Check its coefficients, or keep away from its poles."
            )
        return n


@cache
def built_in(name: str) -> IndexTable:
    columns = np.loadtxt(Path(__file__).with_name("data") / f"{name}.csv", delimiter=",", encoding="utf-8").T
    return IndexTable(name, columns[[0, 1]], columns[[0, 2]])


@lru_cache(maxsize=32)
def tabulated(material: Tabulated) -> IndexTable:
    if material.file is not None:
        return from_file(read_input(material.file))
    assert material.wavelength_nm is not None
    wavelength = sample_values(material.wavelength_nm)
    columns = np.array([wavelength, material.n, material.k or 0 * wavelength])[:, np.argsort(wavelength)]
    return IndexTable("the listed n and k", columns[[0, 1]], columns[[0, 2]])


def from_file(file: InputFile) -> IndexTable:
    found, notes = _read_constants(file), []
    if found.k is None:
        notes.append("It gives no k, so it is taken as lossless.")
    k = found.n[:1] * [[1], [0]] if found.k is None else found.k
    low, high = curves.overlap_nm(file.name, found.n, k)
    if (low, high) != (min(found.n[0, 0], k[0, 0]), max(found.n[0, -1], k[0, -1])):
        notes.append(
            f"Its n and k differ in range. The material covers their overlap, {low:g} to {high:g} nm."
        )
    notices = curves.reading_notices(file.name, notes, curves.unphysical(found.n, k))
    return IndexTable(file.name, found.n, k, found.notices + notices, found.formula)


def _read_constants(file: InputFile) -> curves.OpticalConstants:
    if file.data.startswith(b"MATLAB ") and b"\x00" in file.data[:256]:
        raise InputError(f"{file.name} is a MATLAB file, which is not read as a material. Save it as CSV.")
    if not is_zip(file):
        text = decode_text(file)
        for reader in (read_yaml, read_sopra, read_woollam):
            if constants := reader(file.name, text):
                return constants
    return read_columns(read_table(file))
