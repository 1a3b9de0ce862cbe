"""What a user should know before trusting a defect's modes."""

import math
from collections.abc import Iterator

from fabkit.core.errors import Notice
from fabkit.crystals.defects.modes import CavityResonance, DefectMode, DefectModes
from fabkit.masks.alterations import Surroundings
from fabkit.masks.layout import Layout
from fabkit.solvers.slab.defects.cavity import MAX_MODES
from fabkit.spec.defects import Defect
from fabkit.spec.lattice import LatticeSpec

_NOTABLE = 0.2
"""A leak is worth a word at this share of the mode's own 1/Q."""
_WITHOUT_Q = 1e-5
"""What stands for 1/Q in 2D and in a waveguide."""
_ROUGH_Q = 0.3


def defect_notices(spec: LatticeSpec, modes: DefectModes, layout: Layout | None) -> Iterator[Notice]:
    if modes.cavities and not spec.is_3d:
        yield Notice(
            "cavity-in-2d",
            "The cavities are solved in 2D, where no light leaves the plane: Q and mode_volume are null, and "
            "mode_area is given. For a film's Q, use [slab] with its default method.",
        )
    for index in modes.truncated:
        yield Notice(
            "many-modes",
            f"defects.{index} has more modes in the gap than the {MAX_MODES} or so of longest wavelength "
            "that were solved.",
        )
    for index in modes.incomplete:
        yield Notice(
            "mode-lost",
            f"defects.{index} may have a mode that is not listed: one showed in the first search, and did "
            "not converge. Very thin walls between holes do this, and so does a mode at the gap's edge.",
        )
    for index, defect in enumerate(spec.defects):
        main = modes.main_mode(index)
        if main is None:
            change = "a smaller center_pitch or center_scale" if defect.kind == "taper" else "a larger defect"
            yield Notice(
                "no-defect-mode",
                f"defects.{index} ({defect.kind}) holds no mode in the gap, or none that is confined to some "
                f"ten periods. Use {change}, or a crystal with a wider gap.",
            )
            continue
        yield from _convergence(index, main, spec.bands.accuracy)
        yield from _coupling(spec, index, main)
        if layout is not None:
            around = [device.surroundings[index] for device in layout.devices]
            least = Surroundings(min(one.columns for one in around), min(one.rows for one in around))
            yield from _too_little_crystal(index, main, least)


def _convergence(index: int, main: DefectMode, accuracy: float) -> Iterator[Notice]:
    error = main.mode.frequency_error
    if error > 1.5 * accuracy:
        yield Notice(
            "not-converged",
            f"The wavelength of defects.{index} is uncertain by about {100 * error:.2g}%, and "
            f"{100 * accuracy:.2g}% was asked for. That is the largest basis that fits in memory. Mirror "
            "symmetry in x and y, and rounder holes, let it converge further.",
        )
    if isinstance(main, CavityResonance) and main.mode.loss and main.mode.loss_error > _ROUGH_Q:
        yield Notice(
            "rough-Q",
            f"The Q of defects.{index}, {main.Q:.2g}, is uncertain by a factor of about "
            f"{math.exp(min(main.mode.loss_error, 5)):.2g}: so little light leaks that the grid decides how "
            "much. Read it as an order of magnitude.",
        )


def _own_loss(main: DefectMode) -> float:
    return (main.mode.loss if isinstance(main, CavityResonance) else 0.0) or _WITHOUT_Q


def _too_little_crystal(index: int, main: DefectMode, around: Surroundings) -> Iterator[Notice]:
    geometry, own = main.scale.source.structure.geometry, _own_loss(main)
    omitted = sum(row == 0 and column >= 0 and not it.scale for (column, row), it in geometry.changes.items())
    first = geometry.lattice_point(omitted or int(not geometry.offset), 0)[0]
    sides = [
        ("holes at each end", around.columns, geometry.pitch, first + geometry.spread[0], "width_um"),
        (
            "rows on each side",
            around.rows,
            geometry.row_height,
            geometry.row_height + geometry.spread[1],
            "height_um",
        ),
    ]
    leak, wants, keys = 0.0, [], []
    for tail, (words, count, step, start, key) in zip(main.mode.tails, sides, strict=True):
        if tail is not None:
            leak += 2 * tail.leak(start + count * step)
            needed = math.ceil((tail.reach(_NOTABLE / 4 * own) - start) / step)
            if needed > count:
                wants.append(f"{count} {words}, and needs about {needed}")
                keys.append(f"mask.{key}")
    if leak < _NOTABLE * own or not wants:
        return
    effect = "Light leaks out in the plane"
    if isinstance(main, CavityResonance):
        start_q = f"from {main.Q:,.0f} " if main.mode.loss else ""
        effect += f", and Q falls {start_q}to roughly {float(f'{1 / (leak + main.mode.loss):.1g}'):,.0f}"
    yield Notice(
        "too-few-rows",
        f"On the mask, defects.{index} has {'; and '.join(wants)}. {effect}. Unless that leak is its way in "
        f"and out, raise {' and '.join(keys)}.",
    )


def _coupling(spec: LatticeSpec, index: int, main: DefectMode) -> Iterator[Notice]:
    """The mode's energy at another defect is s. It then leaks as s into a waveguide, or splits as √s."""
    own, geometry = spec.defects[index], main.scale.source.structure.geometry
    others: dict[str, Defect] = {f"defects.{at}": one for at, one in enumerate(spec.defects) if at != index}
    others |= {f"mask.defects.{at}": one for at, one in enumerate(spec.mask.defects if spec.mask else ())}
    for key, other in others.items():
        if (other.row, other.column) == (own.row, own.column):
            continue  # with no mask, defects need no places
        if own.is_waveguide and not other.is_waveguide:
            continue
        half_length = int(other.kind[1:]) // 2 if other.kind[0] == "L" else 0
        along = (
            math.nan
            if other.is_waveguide
            else (abs(other.column - own.column) - half_length) * geometry.pitch
        )
        distances = along, abs(other.row - own.row) * geometry.row_height
        shares = [
            tail.at(at)
            for tail, at in zip(main.mode.tails, distances, strict=True)
            if tail and not math.isnan(at)
        ]
        share = min(shares, default=0.0)
        rate = share if other.is_waveguide and not own.is_waveguide else 0.1 * math.sqrt(share)
        if rate > _NOTABLE * _own_loss(main) * (1 if other.is_waveguide else 5):
            yield Notice(
                "defects-couple",
                f"defects.{index} is close enough to {key} to couple to it, and each is solved alone. Expect "
                + (
                    "a lower Q."
                    if other.is_waveguide and not own.is_waveguide
                    else "modes of equal wavelength to split."
                )
                + " If that is not meant, move them apart with row or column.",
            )
