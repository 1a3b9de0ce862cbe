"""A cavity's modes in a gap, converged in the supercell's size, the grid and the polynomials' degree."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.progress import tracked_map
from fabkit.solvers.slab.defects.anchor import ModeAnchor, Variants, derivatives_of, is_bound
from fabkit.solvers.slab.defects.iteration import SupercellModes
from fabkit.solvers.slab.defects.observables import ModePicture, energy_density, mode_volumes, picture_of
from fabkit.solvers.slab.defects.search import SectorModes, sector_modes
from fabkit.solvers.slab.defects.setting import (
    RESOLUTIONS,
    ModeGuesses,
    Setting,
    Window,
    first_settings,
    grid_error,
)
from fabkit.solvers.slab.defects.supercell import DefectStructure
from fabkit.solvers.slab.defects.tails import Tail, tails_of
from fabkit.solvers.slab.defects.walls import (
    LEAST_TRUSTED,
    Q_ACCURACY,
    between_walls,
    in_supercell,
    is_high,
    loss_of,
)

MAX_MODES = 24
"""Of more, only those of the longest wavelengths are solved."""

_REDONE = 0.3
_UNREFINED = 0.02, 1.0, 0.5
"""The errors in a/λ, Q and volume of the coarsest grid alone."""
_UNSETTLED_LOSS = 2.0
"""The error in 1/Q over the iteration's squared error."""


@dataclass(frozen=True, eq=False)
class CavityMode:
    """One mode. Every error is relative.

    Attributes:
        frequency: Re a/λ.
        loss: 1/Q in an endless lattice, which is 0 in 2D.
        volume: ∫ ε|E|² dV / max ε|E|² in a³, or that area in 2D.
        parities: of Hz (TE) or Ez (TM) under x → −x and y → −y, or 0 without that mirror.
        tails: along x and y. A beam has None along y.
        derivatives: ∂ln ω/∂p for each of the variants.
        setting: the finest.
    """

    frequency: float
    frequency_error: float
    loss: float
    loss_error: float
    volume: float
    volume_error: float
    parities: tuple[int, int]
    tails: tuple[Tail | None, Tail | None]
    derivatives: Mapping[Hashable, float]
    picture: ModePicture
    setting: Setting
    anchor: ModeAnchor


@dataclass(frozen=True, eq=False)
class CavityModes:
    """Lowest first. They are `truncated` at `MAX_MODES`, and `complete` unless one could not be iterated."""

    modes: Sequence[CavityMode]
    truncated: bool
    complete: bool


def rough_modes(structure: DefectStructure, window: Window) -> list[tuple[Setting, list[ModeGuesses]]]:
    """The dense model's modes of each symmetry. A shallow one may need a larger supercell to show itself."""
    settings = first_settings(structure, window)
    for _ in range(2):
        each = partial(settings[0].map, frequency=window[1])
        found = tracked_map("Seeking modes", lambda one: (one, one.search(window)), settings, each)
        guesses = [guess for _, clusters in found for cluster in clusters for guess in cluster.frequencies]
        settings = [setting.larger() for setting in settings]
        if any(window[0] < guess < window[1] for guess in guesses) or not settings[0].fits(sum(window) / 2):
            break
    return found


def solve_cavity(
    structure: DefectStructure, window: Window, accuracy: float, variants: Variants
) -> CavityModes:
    """The bound modes whose a/λ lies in the window."""
    rough = rough_modes(structure, window)
    firsts = sorted(guess for _, clusters in rough for cluster in clusters for guess in cluster.frequencies)
    last = firsts[MAX_MODES - 1] if len(firsts) > MAX_MODES else np.inf

    def solve_sector(sector: tuple[Setting, list[ModeGuesses]]) -> SectorModes:
        most = sum(cluster.frequencies[0] <= last for cluster in sector[1]) if last < np.inf else MAX_MODES
        return sector_modes(*sector, window, structure.film is not None, int(most))

    def refined(group: tuple[Setting, SupercellModes]) -> list[CavityMode]:
        return _converged(*group, window, accuracy, variants)

    sectors = tracked_map("Cavity modes", solve_sector, rough, partial(rough[0][0].map, frequency=window[1]))
    modes: list[CavityMode] = []
    if groups := [group for sector in sectors for group in sector.groups]:
        largest = max((setting for setting, _ in groups), key=lambda setting: setting.memory(window[1]))
        each = partial(largest.map, frequency=window[1])
        modes = [mode for found in tracked_map("Refining the modes", refined, groups, each) for mode in found]
    distinct = _distinct(sorted(modes, key=lambda mode: mode.frequency))
    return CavityModes(distinct, bool(last < window[1]), all(sector.complete for sector in sectors))


def _converged(
    setting: Setting, modes: SupercellModes, window: Window, accuracy: float, variants: Variants
) -> list[CavityMode]:
    walls = in_supercell(setting, modes, window, accuracy)
    if walls is None:
        return []
    structure, base = walls.setting.structure, walls.modes[0]
    setting, modes, deeper = _in_depth(walls.setting, base, accuracy)
    depth_changes, loss_changes = (
        deeper.frequencies.real / modes.frequencies.real,
        loss_of(deeper) / loss_of(modes),
    )
    setting, modes, (errors, loss_errors, volume_errors) = _on_finer_grids(setting, modes, accuracy)

    # The coarse grid's mean over the walls carries over, unless that grid had the radiation wrong.
    sampled = walls
    if np.abs(np.log(loss_of(modes) / loss_of(base))).max() > _REDONE:
        sampled = between_walls(setting, modes)
    losses = sampled.loss * loss_of(modes) / loss_of(sampled.modes[0]) * loss_changes
    frequencies = (
        modes.frequencies.real * walls.frequencies.mean(axis=0) / base.frequencies.real * depth_changes
    )
    errors = errors + walls.frequency_errors + np.abs(depth_changes - 1) / 2 + modes.errors
    unsettled = np.maximum(modes.errors * _UNSETTLED_LOSS / losses, 0.02)
    loss_errors = np.linalg.norm([loss_errors, sampled.loss_errors, loss_changes - 1, unsettled], axis=0)
    loss_errors = np.where(losses < LEAST_TRUSTED, np.maximum(loss_errors, 1), loss_errors)

    volumes, derivatives = mode_volumes(modes), derivatives_of(setting, modes, variants)
    densities = np.mean([energy_density(each.operator, each.fields) for each in walls.modes], axis=0)
    sign = 1 if structure.polarization == "TE" else -1
    return [
        CavityMode(
            float(frequencies[row]),
            float(errors[row]),
            float(losses[row]) if structure.film else 0.0,
            float(loss_errors[row]) if structure.film else 0.0,
            float(volumes[row]),
            float(2 * volume_errors[row] + 0.01),
            (sign * setting.parities[0], sign * setting.parities[1]),
            tails_of(base.operator, densities[row]),
            {key: float(values[row]) for key, values in derivatives.items()},
            picture_of(modes[row : row + 1], _picture_reach(setting)),
            setting,
            ModeAnchor(setting, modes, row),
        )
        for row in np.flatnonzero((frequencies > window[0]) & (frequencies < window[1])).tolist()
    ]


def _in_depth(
    setting: Setting, modes: SupercellModes, accuracy: float
) -> tuple[Setting, SupercellModes, SupercellModes]:
    """The degree that is enough, the modes in it, and the same with two degrees more."""
    while setting.structure.film is not None:
        deeper = replace(setting, degree=setting.degree + 2)
        if not is_bound(found := deeper.follow(modes, leaky=True)).all():
            break
        change = np.abs(found.frequencies.real / modes.frequencies.real - 1).max()
        if change < accuracy / 2 or not replace(deeper, resolution=RESOLUTIONS[1]).fits(
            modes.frequencies[0].real
        ):
            return setting, modes, found
        setting, modes = deeper, found
    return setting, modes, modes


def _on_finer_grids(
    setting: Setting, modes: SupercellModes, accuracy: float
) -> tuple[Setting, SupercellModes, Floats]:
    """The finest grid that is needed and fits, the modes on it, and their errors in a/λ, Q and volume."""

    def measures(found: SupercellModes) -> Floats:
        return np.log([found.frequencies.real, loss_of(found), mode_volumes(found)])

    structure, before = setting.structure, measures(modes)
    errors = np.outer(_UNREFINED, np.ones(len(modes)))
    while finer := setting.finer(modes.frequencies[0].real):
        if not is_bound(found := finer.follow(modes, structure.film is not None)).all():
            break
        changes = (after := measures(found)) - before
        errors = grid_error(structure, setting.resolution, finer.resolution, changes)
        errors[1] = np.maximum(errors[1], np.abs(changes[1]) / 2)  # a near cancellation settles unevenly
        setting, modes, before = finer, found, after
        is_rough = (errors[1] > Q_ACCURACY) & is_high(loss_of(modes))
        if errors[0].max() <= 0.75 * accuracy and not is_rough.any():
            break
    return setting, modes, errors


def _picture_reach(setting: Setting) -> tuple[float, float]:
    (x, y), geometry = setting.axes, setting.structure.geometry
    if setting.structure.is_beam:
        return min(
            x.length / 2, geometry.extent[0] + 0.4 * (x.length / 2 - geometry.extent[0])
        ), y.length / 2 - y.matched
    return min(x.length / 2, geometry.extent[0] + 4.5), min(y.length / 2, geometry.extent[1] + 3.5)


def _distinct(modes: Sequence[CavityMode]) -> list[CavityMode]:
    """Two guesses may have gone to the same mode."""

    def is_same(first: CavityMode, second: CavityMode) -> bool:
        a, b = first.picture.in_plane, second.picture.in_plane
        if first.anchor.modes is second.anchor.modes or a.shape != b.shape:
            return False
        is_close = (
            abs(first.frequency / second.frequency - 1) < first.frequency_error + second.frequency_error
        )
        return is_close and bool(abs(np.vdot(a, b)) > 0.9 * np.linalg.norm(a) * np.linalg.norm(b))

    return [
        mode for place, mode in enumerate(modes) if not any(is_same(mode, other) for other in modes[:place])
    ]
