"""What a user should know before trusting a lattice's bands."""

import itertools
from collections.abc import Iterator

import numpy as np

from fabkit.core.errors import Notice
from fabkit.crystals.scale import EffectiveFilm
from fabkit.geometry.cell import Cell, Polarization
from fabkit.geometry.zone import zone_corners
from fabkit.solvers.pwe.crystal import Crystal
from fabkit.solvers.pwe.diagram import Diagram
from fabkit.solvers.pwe.gaps import Gap, band_numbers, width_over_middle
from fabkit.spec.lattice import Bands

MISLEADING_WIDTH = 0.005
"""A path misleads if it overstates a relative width by this much."""


def convergence_notices(crystal: Crystal, settings: Bands, cell: Cell) -> Iterator[Notice]:
    for name, bands in crystal.bands.items():
        if (error := bands.errors.max()) <= crystal.accuracy:
            continue
        if settings.fixed_waves:
            advice = "Leave out bands.rule and bands.plane_waves for a converged result."
        elif cell.has_corner_contacts:
            advice = (
                "Pixels that touch only at a corner converge slowly, and cannot be made. Join or part them."
            )
        else:
            advice = (
                "That is the largest basis for this many bands. Ask for fewer, or widen the finest features."
            )
        yield Notice(
            "not-converged",
            f"The {name} bands have not converged: with {len(bands.problem.indices):,} plane waves their "
            f"error is about {100 * error:.2g}%, and {100 * crystal.accuracy:.2g}% was asked for. {advice}",
        )


def path_notices(crystal: Crystal, diagram: Diagram) -> Iterator[Notice]:
    """For each kind of gap, the widest that the drawn path overstates."""
    if not diagram.path.joined:
        return
    apparent: dict[str, list[dict[Polarization, int]]] = {}
    for name, frequencies in diagram.frequencies.items():
        candidates = [{name: band} for band in range(1, frequencies.shape[1])]
        apparent[name] = [below for below in candidates if _apparent_width(diagram, below) > MISLEADING_WIDTH]
    apparent["complete"] = [te | tm for te, tm in itertools.product(apparent["TE"], apparent["TM"])]
    for kind, candidates in apparent.items():
        for below in sorted(candidates, key=lambda below: -_apparent_width(diagram, below)):
            drawn = _apparent_width(diagram, below)
            true = next((gap.relative_width for gap in crystal.gaps[kind] if gap.below == below), 0)
            if drawn - true > MISLEADING_WIDTH:
                verdict = f"it is {true:.1%}" if true else "there is none"
                yield Notice(
                    "path-misleads",
                    f"The drawn path suggests a {kind} gap of {drawn:.1%} (bands {band_numbers(below)}), but "
                    f"over the whole zone {verdict}. The gaps that are listed and shaded are the true ones.",
                )
                break


def _apparent_width(diagram: Diagram, below: dict[Polarization, int]) -> float:
    return width_over_middle(*diagram.apparent_edges(below))


def slab_notices(film: EffectiveFilm, cell: Cell, gap: Gap | None) -> Iterator[Notice]:
    yield Notice(
        "slab-approximation",
        f"The slab is approximated by its effective indices at {film.wavelength_nm:.5g} nm. Gaps may be "
        "off by several percent, and more so far from that wavelength. Confirm the design with a 3D solver.",
    )
    cladding = max(film.slab.claddings)
    for name, indices in film.indices.items():
        if max(indices.values()) <= cladding:
            yield Notice(
                "slab-cut-off",
                f"The film is too thin to guide {name} light at {film.wavelength_nm:.5g} nm, so those bands "
                "mean nothing. Thicken it, or make its two claddings more alike.",
            )
    ceiling = np.linalg.norm(zone_corners(cell.reciprocal), axis=1).max() / cladding
    if gap is not None and gap.upper > ceiling:
        yield Notice(
            "above-light-line",
            f"The gap at a/λ = {gap.lower:.4f}–{gap.upper:.4f} reaches above the light line everywhere "
            f"in the zone (a/λ > {ceiling:.4f}), where light leaks into the cladding. Use a lower gap, or a "
            "thicker film.",
        )
