"""A lattice spec with all its free numbers written out, which is what an optimiser varies."""

from fabkit.core.errors import error_context
from fabkit.crystals.bands.period import estimate_period_nm
from fabkit.geometry.free_holes import with_free_sites
from fabkit.geometry.from_spec import cell_of
from fabkit.geometry.motif import motif_of
from fabkit.spec.lattice import LatticeSpec
from fabkit.spec.material import with_plain_numbers


def expand_free_holes(spec: LatticeSpec) -> LatticeSpec:
    """Return the spec with each defect's `free_holes` replaced by `sites` with free shifts and scales."""
    if not any(defect.free_holes for defect in spec.defects):
        return spec
    plain = with_plain_numbers(spec)
    with error_context("defects"):
        motif = motif_of(cell_of(plain, estimate_period_nm(plain)), spec.periodicity)
    defects = []
    for index, defect in enumerate(spec.defects):
        with error_context(f"defects.{index}"):
            defects.append(with_free_sites(motif, defect))
    return spec.replace(defects=defects)
