"""The types of the keys and tables of a patterned film's spectrum."""

from fabkit.core.arrays import Floats, Ints, Texts
from fabkit.report.records import Record
from fabkit.report.spectrum import SpectrumTable


class OrdersTable(Record):
    wavelength_nm: Floats
    angle_deg: Floats
    polarization: Texts
    m1: Ints
    m2: Ints
    R: Floats
    T: Floats


class FilmResonanceRecord(Record):
    wavelength_nm: float
    Q: float
    width_nm: float
    angle_deg: float
    polarization: str


class SpectrumConvergenceRecord(Record):
    plane_waves: int
    error: float
    wavelength_error: float


class LatticeSpectrumKeys(Record):
    spectrum: SpectrumTable
    orders: OrdersTable
    resonances: list[FilmResonanceRecord]
    spectrum_convergence: SpectrumConvergenceRecord
