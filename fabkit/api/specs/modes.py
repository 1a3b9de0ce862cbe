"""The fields and the far field of a lattice's defect modes, which its result gives on demand."""

from typing import Any

import numpy as np

from fabkit.api.specs.lattice import defect_modes_of
from fabkit.core.errors import InputError
from fabkit.core.threads import single_blas_thread
from fabkit.crystals.defects.solve import CavityResonance, DefectMode
from fabkit.crystals.defects.structure import main_defect_index
from fabkit.report.result import Result
from fabkit.solvers.slab.defects import far_field as radiation
from fabkit.solvers.slab.defects import fields

MAX_FIELD_POINTS = 5_000_000
"""The most points in one field, whose three vectors then take 720 MB."""


def mode_field(result: Result, record: object, z: Any) -> fields.ModeField:
    """Return the fields of the mode that `record` describes, at the heights `z` in periods."""
    mode = _mode_of(result, record).mode
    try:
        heights = np.atleast_1d(np.asarray(z, float))
    except (TypeError, ValueError):
        heights = np.zeros(0)
    if heights.ndim != 1 or not heights.size or not np.isfinite(heights).all():
        raise InputError("z must be a height in periods from the middle of the film, or a list of them.")
    x, y = mode.discretization.axes
    if heights.size > (limit := max(1, MAX_FIELD_POINTS // (x.points * y.points))):
        raise InputError(
            f"z has {heights.size:,} heights, and the limit on this grid is {limit}. Ask in parts."
        )
    with single_blas_thread():
        return fields.mode_field(mode.reference, heights)


def far_field(result: Result, record: object, below: bool) -> radiation.FarField:
    """Return the far field of the mode that `record` describes, above the film or `below` it."""
    mode = _mode_of(result, record)
    if not (isinstance(mode, CavityResonance) and mode.model.structure.film):
        raise InputError("Only a cavity in a film that is solved in 3D has a far field. Choose such a mode.")
    with single_blas_thread():
        return radiation.far_field(mode.mode.reference, below)


def _mode_of(result: Result, record: object) -> DefectMode:
    """Return the mode behind an entry of `cavities` or `waveguides`, or the main mode if `record` is None."""
    modes = defect_modes_of(result)
    if modes is None or not (modes.cavities or modes.waveguides):
        raise InputError("This result has no cavity or waveguide mode. Solve one spec with [[defects]].")
    found: list[DefectMode] = [*modes.cavities, *modes.waveguides]
    if record is None and (main := modes.main_mode(main_defect_index(found[0].model.spec))):
        return main
    records = (*result.get("cavities", ()), *result.get("waveguides", ()))
    for entry, mode in zip(records, found, strict=True):
        if entry is record:
            return mode
    raise InputError(
        "mode must be an entry of this result's cavities or waveguides, such as result.cavities[0]."
    )
