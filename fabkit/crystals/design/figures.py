"""Which parts of a lattice spec the numbers of its summary come from, so that only those need to be solved.

A *figure* is one number of the summary. In a pattern of keys, * stands for any text.
"""

from collections.abc import Sequence

from fabkit.crystals.bands.band_edge_model import GAP_KEYS
from fabkit.crystals.bands.solve import requested_gap_kind
from fabkit.crystals.measured.chip import with_drawn_periods
from fabkit.geometry.from_spec import given_period_nm, given_wavelength_nm
from fabkit.search.goal import matches_any
from fabkit.spec.base import unchecked_copy
from fabkit.spec.lattice import FINITE_KEYS, LatticeSpec

_SENSITIVITIES = "nm_per_edge_nm", "nm_per_thickness_nm"
_CAVITY_FIGURES = (
    "wavelength_nm",
    "frequency",
    "Q",
    "Q_absorption",
    "mode_volume",
    "mode_area",
    *_SENSITIVITIES,
)


def summary_keys(spec: LatticeSpec) -> dict[str, Sequence[str]]:
    """Return the patterns of the keys that the summary may have, by the part of the spec that gives them."""
    parts: dict[str, Sequence[str]] = {"period": ("period_nm",)}
    if spec.asks_for_bands:
        keys = list(GAP_KEYS)
        stop_band = (
            "stop_band_center_nm",
            "stop_band_width_nm",
            "stop_band_width_error_nm",
            "kappa_per_mm",
            "group_index",
        )
        keys += stop_band if spec.periodicity != "crystal" else ()
        parts["bands"] = [*keys, "frequency_error", *["direction*"] * bool(spec.direction)]
    defects = [*_CAVITY_FIGURES] if any(not defect.is_waveguide for defect in spec.defects) else []
    if any(defect.is_waveguide for defect in spec.defects):
        defects += ["cutoff_nm", "slow_light_*", "group_index_bandwidth_product", *_SENSITIVITIES]
    if defects:
        parts["defects"] = defects
    if spec.disorder:
        parts["disorder"] = ("wavelength_std_nm", "disorder_Q", "disorder_Q_median", "yield")
    if spec.numerical_aperture:
        parts["numerical_aperture"] = ("collection_efficiency",)
    if spec.is_finite:
        cavity = ("loaded_Q", "peak_T", "resonance_nm", "Q_waveguide", "Q_radiation", "Q_propagation")
        grating = ("half_power_width_nm", "half_power_center_nm", "depth_db", "R_max")
        parts["finite"] = ("periods", "spectrum_error", *(cavity if spec.drawn_defects else grating))
    if spec.is_lit_from_above:
        parts["spectrum"] = ("resonance_*", "R_*", "color_*")
    if spec.mask:
        parts["mask"] = ("mask_*", "as_made_gap")
    return parts


def reduced_spec(spec: LatticeSpec, keys: Sequence[str]) -> LatticeSpec:
    """Return the spec without the parts and the optional outputs that these figures do not need.

    The spec must have plain numbers. Whatever chooses its period is kept.
    """
    needed = {
        part
        for part, patterns in summary_keys(spec).items()
        if any(matches_any(key, patterns) for key in keys)
    }
    spec = unchecked_copy(spec, **dict.fromkeys({"disorder", "numerical_aperture"} - needed))
    if "mask" in needed:
        return spec
    has_phase_shift = any(defect.is_phase_shift for defect in spec.defects)
    needed |= {"defects"} if spec.tune or needed & {"finite", "disorder", "numerical_aperture"} else set()
    needed |= (
        {"finite"} if (spec.tune and spec.finite_keys) or (has_phase_shift and "defects" in needed) else set()
    )
    changes: dict[str, object] = {"gap": requested_gap_kind(spec)}
    if "finite" not in needed:
        changes |= {key: LatticeSpec.model_fields[key].default for key in FINITE_KEYS}
        changes |= {
            "period_nm": given_period_nm(spec),
            "wavelength_nm": given_wavelength_nm(spec),
            "mask": None,
        }
        changes |= {} if "spectrum" in needed else {"spectrum": None}
    if "defects" not in needed:
        changes["defects"] = ()
    elif not needed & {"bands", "finite"}:
        cavities = (one if one.is_waveguide else unchecked_copy(one, max_modes=1) for one in spec.defects)
        changes["defects"] = tuple(cavities)
    if spec.asks_for_bands:
        outputs = {"group_velocity": False, "density_of_states": False, "fields": (), "contours": ()}
        changes["bands"] = unchecked_copy(spec.bands, path=None, k_points=((0.5, 0.0),), **outputs)
    return unchecked_copy(with_drawn_periods(spec), **changes)
