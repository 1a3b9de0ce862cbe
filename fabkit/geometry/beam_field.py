"""How many periods of a nanobeam fit in a mask's `width_um`, which both the solver and the mask must know.

Lengths are in steps of the mask's grid. A *seam* is the cross-section at which the mask cuts the beam into
periods, and the *solid* is the beam's material.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.arrays import Floats
from fabkit.geometry import periodic, planar
from fabkit.geometry.beam_sections import BeamSections
from fabkit.geometry.defects import DefectGeometry
from fabkit.geometry.motif import mask_polygon, wrapped_region
from fabkit.geometry.offset import offset_periodic
from fabkit.geometry.planar import Span, cross_section, overlay, transform
from fabkit.spec.mask import Tone


def solid_patch(drawn: Geometry, tone: Tone, vectors: Floats, x: float) -> Geometry:
    """Return six periods of the solid around `x`, given the periodic region that is drawn in this tone."""
    pitch, height = np.diag(vectors)
    window = (x - 3 * pitch, -height / 2, x + 3 * pitch, height / 2)
    patch = periodic.unroll(drawn if tone == "solid" else periodic.complement(drawn), vectors, window)
    return planar.simplify(overlay(shapely.intersection, patch, shapely.box(*window)))


def find_seam(solid: Geometry, pitch: int, x: int) -> tuple[int, float]:
    """Return the seam to the left of `x`, and its distance from the nearest vertex less one step.

    The seam lies in the middle of an interval without vertices, where a waveguide can join the beam. An
    interval whose cross-section is one unbroken piece of solid is preferred, then the longest along x, and
    then the one with the most solid along y. The offsets of 0.25 steps and `TIE_BREAK` only break ties.
    """
    vertices = np.unique(shapely.get_coordinates(solid)[:, 0].round(3))
    intervals = [(a, b) for a, b in pairwise(vertices) if -pitch <= (a + b) / 2 - x + 0.25 < 0]

    def rank(interval: Span) -> tuple[bool, bool, int, float]:
        spans = cross_section(solid, sum(interval) / 2)
        width = sum(top - bottom for bottom, top in spans)
        return bool(spans), len(spans) == 1, round(interval[1] - interval[0]), width

    low, high = max(intervals, key=rank, default=(x - pitch, x))
    return math.floor((low + high) / 2 + planar.TIE_BREAK), (high - low) / 2 - 1


def fitting_periods(
    length: int, pitch: float, min_lead: float, geometries: Sequence[DefectGeometry]
) -> tuple[int, int]:
    """Return the number of periods that fit in `length`, and the length that the leads and tapers add.

    Each end keeps a lead of `min_lead`, and the first defect has equally many periods on both sides.
    """
    taper_shift = sum(geometry.lattice_shift[0] * pitch for geometry in geometries)
    extra_length = 2 * math.ceil(max(min_lead, 0)) + 2 * round(taper_shift)
    count = math.floor((length - extra_length) / pitch + 1e-9)
    return count - (bool(geometries) and count % 2 == bool(geometries[0].offset)), extra_length


def min_lead_length(sections: BeamSections, period: float, bias: float) -> int:
    """Return the shortest lead that leaves one design rule of the lead's cross-section at each port."""
    assert sections.spec.mask is not None
    needed = sections.rule_nm / sections.spec.mask.grid_nm + abs(bias) + 1
    return math.ceil(max(needed - sections.straight_ends * period, 0) - 1e-3)


def mask_periods(sections: BeamSections, geometries: Sequence[DefectGeometry]) -> int:
    """Return the number of periods that the spec's mask holds, which is below 1 if it is too short.

    `geometries` are those of the drawn defects, except the phase shifts.
    """
    spec, drawing, period_nm = sections.spec, sections.structure.drawing, sections.structure.period_nm
    assert spec.mask is not None and period_nm is not None
    mask = spec.mask
    period, bias = period_nm / mask.grid_nm, mask.bias_nm / mask.grid_nm
    length = math.floor(mask.width_um * 1000 / mask.grid_nm + 1e-6)
    if spec.has_exact_mask:
        shifts = [defect.length for defect in spec.drawn_defects.values() if defect.is_phase_shift]
        length -= math.ceil(sum(shifts) * period - 1e-6)
        count, _ = fitting_periods(length, period, min_lead_length(sections, period, bias), geometries)
        return count - count % 2 if shifts and not geometries else count
    pitch, min_lead = max(round(period), 1), sections.rule_nm / mask.grid_nm
    outlines = [transform(mask_polygon(shape, pitch), drawing.reciprocal.T) for shape in drawing.shapes]
    region = wrapped_region(drawing, drawing.vectors, drawing.epsilons[-1], outlines)
    if abs(bias) < pitch * drawing.vectors.max():  # The mask refuses a larger bias.
        region = region if mask.draw == "solid" else periodic.complement(region)
        x = geometries[0].motif.center[0] * pitch if geometries else 0
        drawn = offset_periodic(region, np.rint(drawing.vectors * pitch), bias)
        if 0 < drawn.area < 1:
            solid = solid_patch(drawn, mask.draw, drawing.vectors * pitch, x)
            min_lead -= find_seam(solid, pitch, round(x))[1]
    return fitting_periods(length, pitch, min_lead, geometries)[0]
