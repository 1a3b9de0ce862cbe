"""The guided modes of a finite beam's straight sections: its leads, and the spacers of its phase shifts.

Frequencies are a/λ, and the materials are those of the band solve, at its one wavelength.
"""

from fabkit.core.errors import InputError, Notice
from fabkit.core.threads import single_blas_thread
from fabkit.crystals.bands.solve import SolvedCell
from fabkit.geometry.beam_sections import has_mirror
from fabkit.geometry.cell import Cell
from fabkit.geometry.finite_beam import FiniteBeam
from fabkit.solvers.slab.finite.lead import Lead
from fabkit.solvers.slab.finite.operator import beam_operator
from fabkit.solvers.slab.finite.solve import default_degree
from fabkit.solvers.slab.finite.structure import BeamStructure

_RESOLUTION = 24
"""The grid of a cross-section, in points per period. It gives a silicon strip's index to about 0.1%."""
_MODE_COUNT_RESOLUTION = 12
"""The coarser grid on which the guided modes are only counted."""


def strip_wavenumber(solved: SolvedCell, section: Cell, frequency: float) -> float:
    """Return β of the fundamental TE-like mode of a straight, labelled section, in units of 2π/a.

    A section that guides nothing is given the wavenumber of the medium around it.
    """
    if len(section.epsilons) < 2:
        assert solved.film is not None
        background = solved.structure.with_permittivities(section, solved.wavelength_nm).background
        return frequency * solved.film.effective_index(background, frequency, "TE")
    structure = _straight_structure(solved, section)
    with single_blas_thread():
        mode = _lead_of(structure, _RESOLUTION, frequency).fundamental(frequency)
    return mode.wavenumber if mode else frequency * structure.surrounding_index(frequency)


def lead_notices(solved: SolvedCell, beam: FiniteBeam, window: tuple[float, float]) -> list[Notice]:
    """Warn if the leads guide a second mode of the fundamental's symmetry anywhere in `window`.

    Raises InputError if they do not guide the fundamental mode throughout it.
    """
    assert solved.period_nm is not None
    with single_blas_thread():
        lead = _lead_of(_straight_structure(solved, beam.lead()), _MODE_COUNT_RESOLUTION, window[1])
        fewest, most = map(lead.guided_count, window)
    if not fewest:
        raise unguided_lead_error(solved.period_nm / window[0])
    if most < 2:
        return []
    where = "throughout the spectrum" if fewest > 1 else f"at {solved.period_nm / window[1]:,.0f} nm"
    message = (
        f"The leads guide a second TE-like mode with the symmetry of the fundamental {where}. R and T count "
        "the fundamental mode alone, so a detector that collects both will see more light. Set a smaller "
        "lead_width_nm, or taper the leads to a single-mode waveguide."
    )
    return [Notice("multimode-lead", message)]


def unguided_lead_error(wavelength_nm: float) -> InputError:
    """Return the error for leads that are cut off at the longest wavelength of a spectrum."""
    return InputError(
        f"The leads guide no TE-like mode at {wavelength_nm:,.0f} nm, or bind it too weakly to serve as a "
        "port. Raise lead_width_nm, or end spectrum.wavelength_nm at a shorter wavelength."
    )


def _straight_structure(solved: SolvedCell, section: Cell) -> BeamStructure:
    """Return the solver's input for an infinite waveguide, of which `section` is one period."""
    assert solved.film is not None
    drawing = solved.structure.with_permittivities(section, solved.wavelength_nm)
    mirrors = True, has_mirror(section, 1)
    return BeamStructure(drawing, 0.0, solved.film, solved.structure.fabrication, mirrors)


def _lead_of(structure: BeamStructure, resolution: int, max_frequency: float) -> Lead:
    operator = beam_operator(structure, resolution, default_degree(structure.film), max_frequency)
    return Lead(operator, resolution, max_frequency)
