"""The types of the result keys and tables of a patterned film's spectrum."""

from fabkit.core.arrays import Floats, Ints, Texts
from fabkit.report.records import Record
from fabkit.report.spectrum import SpectrumTable


class OrdersTable(Record):
    """The fraction of the incident power in each diffraction order G = m1 b1 + m2 b2."""

    wavelength_nm: Floats
    angle_deg: Floats
    polarization: Texts
    m1: Ints
    m2: Ints
    R: Floats
    T: Floats


class FilmResonanceRecord(Record):
    """A guided resonance that the light excites. `width_nm` is its full width at half maximum."""

    wavelength_nm: float
    Q: float
    width_nm: float
    angle_deg: float
    polarization: str


class SpectrumConvergenceRecord(Record):
    """The size of the basis, the estimated error of R and T, and the relative error of the wavelengths."""

    plane_waves: int
    error: float
    wavelength_error: float


class LatticeSpectrumKeys(Record):
    """The keys and tables that `[spectrum]` adds to a lattice's result."""

    spectrum: SpectrumTable
    orders: OrdersTable
    resonances: list[FilmResonanceRecord]
    spectrum_convergence: SpectrumConvergenceRecord
