"""A cavity's modes in a gap, converged in the supercell's size, the grid and the polynomials' degree.

Each mode is solved with periodic and antiperiodic walls along each side. The mean of those complex
frequencies is that of the cavity alone, to first order in its coupling to its images. Their radiation
interferes, so that one wall alone gives a Q that is up to 30% off.
"""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.progress import progress
from fabkit.core.threads import core_count, thread_map
from fabkit.solvers.slab.defects.anchor import ModeAnchor, Variants, derivatives_of, is_bound
from fabkit.solvers.slab.defects.iteration import SupercellModes
from fabkit.solvers.slab.defects.observables import ModePicture, energy_density, mode_volumes, picture_of
from fabkit.solvers.slab.defects.setting import Cluster, Setting, Window, first_settings, grid_error
from fabkit.solvers.slab.defects.supercell import DefectStructure
from fabkit.solvers.slab.defects.tails import Tail, tails_of

MAX_MODES = 24
"""Of more, only those of the longest wavelengths are solved."""

_Q_ACCURACY = 0.2
"""The supercell and the grid grow while either leaves more than this error in a high Q."""
_HIGH_Q = 2000
_MOST_GROWTHS = 2
_OUTSIDE = 0.015
"""A mode that the coarsest grid puts this far outside the gap is given up."""
_LEAST_LOSS = 1e-9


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
class _Walls:
    """A cluster's modes in one supercell, between each kind of walls. The antiperiodic ones come first."""

    setting: Setting
    modes: list[SupercellModes]

    @property
    def frequencies(self) -> Floats:
        return np.array([each.frequencies.real for each in self.modes])

    @property
    def losses(self) -> Floats:
        return np.array([each.losses for each in self.modes])

    @property
    def loss(self) -> Floats:
        return np.asarray(np.maximum(self.losses.mean(axis=0), _LEAST_LOSS))

    @property
    def frequency_errors(self) -> Floats:
        """What the mean leaves is of second order in the coupling. It is taken to be a quarter of the first."""
        return np.asarray(np.ptp(np.log(self.frequencies), axis=0) / 4)

    @property
    def loss_errors(self) -> Floats:
        """The next images are twice as far, and interfere less than half as much."""
        return np.asarray(self.losses.std(axis=0) / self.loss / 2)


def rough_modes(structure: DefectStructure, window: Window) -> list[Cluster]:
    """The dense model's modes, lowest first. A shallow one may need a larger supercell to show itself."""
    settings, middle = first_settings(structure, window), sum(window) / 2
    for _ in range(2):
        found = thread_map(lambda setting: setting.search(window), settings)
        clusters = sorted(itertools.chain(*found), key=lambda cluster: cluster.frequencies[0])
        settings = [setting.larger(setting.bounded) for setting in settings]
        if any(window[0] < f < window[1] for each in clusters for f in each.frequencies):
            break
        if not settings[0].fits(middle):
            break
    return clusters


def solve_cavity(
    structure: DefectStructure, window: Window, accuracy: float, variants: Variants
) -> tuple[list[CavityMode], bool]:
    """The bound modes whose a/λ lies in the window, lowest first; and whether some are left out."""
    every = rough_modes(structure, window)
    counts = np.cumsum([0, *(len(cluster.frequencies) for cluster in every)])
    clusters, modes = every[: int(np.searchsorted(counts[:-1], MAX_MODES))], []
    with progress("Cavity modes", len(clusters)) as update:
        for start in range(0, len(clusters), step := 4 * core_count()):
            batch = clusters[start : start + step]
            for found in thread_map(lambda cluster: _converged(cluster, window, accuracy, variants), batch):
                modes += found
            update(start + len(batch), f"{len(modes)} found")
    return _distinct(sorted(modes, key=lambda mode: mode.frequency)), len(clusters) < len(every)


def _converged(cluster: Cluster, window: Window, accuracy: float, variants: Variants) -> list[CavityMode]:
    structure = cluster.setting.structure
    leaky = structure.film is not None
    walls = _in_supercell(cluster, window, accuracy)
    if walls is None:
        return []
    base, setting, modes = walls.modes[0], walls.setting, walls.modes[0]
    offset, loss_ratio = walls.frequencies.mean(axis=0) / base.frequencies.real, np.ones(len(base))
    frequency, depth_error = float(base.frequencies.real.mean()), np.zeros(len(base))
    while leaky:
        deeper = replace(setting, degree=setting.degree + 2)
        found = deeper.follow(modes, leaky)
        change = found.frequencies.real / modes.frequencies.real
        depth_error = np.abs(change - 1) / 2
        if depth_error.max() < accuracy / 4 or not replace(deeper, resolution=16).fits(frequency):
            offset, loss_ratio = offset * change, _loss(found) / _loss(modes)
            break
        setting, modes = deeper, found

    errors, loss_errors, volume_errors = np.ones((3, len(base))) * [[0.02], [1], [1]]
    volumes = mode_volumes(modes)
    while (finer := setting.finer()) and finer.fits(frequency):
        found = finer.follow(modes, leaky)
        new_volumes = mode_volumes(found)
        changes = np.log(
            [
                found.frequencies.real / modes.frequencies.real,
                _loss(found) / _loss(modes),
                new_volumes / volumes,
            ]
        )
        errors, volume_errors = grid_error(structure, setting.resolution, finer.resolution, changes[::2])
        loss_errors = np.abs(changes[1]) / 2  # a small loss is a near cancellation, and settles less evenly
        setting, modes, volumes = finer, found, new_volumes
        is_high = _loss(found) < 1 / _HIGH_Q
        if errors.max() <= 0.75 * accuracy and not (leaky and (loss_errors[is_high] > _Q_ACCURACY).any()):
            break

    # The coarse grid's mean over the walls carries over, unless that grid had the radiation wrong.
    sampled = walls
    if leaky and np.abs(np.log(_loss(modes) / _loss(base))).max() > 0.3:
        sampled = _between_walls(setting, modes)
    losses = sampled.loss * _loss(modes) / _loss(sampled.modes[0]) * loss_ratio
    frequencies, derivatives = modes.frequencies.real * offset, derivatives_of(setting, modes, variants)
    densities = np.mean([energy_density(each.operator, each.fields) for each in walls.modes], axis=0)
    sign = 1 if structure.polarization == "TE" else -1
    return [
        CavityMode(
            float(frequencies[row]),
            float(errors[row] + walls.frequency_errors[row] + depth_error[row] + modes.errors[row]),
            float(losses[row]) if leaky else 0.0,
            float(np.linalg.norm([loss_errors[row], sampled.loss_errors[row], loss_ratio[row] - 1, 0.02])),
            float(volumes[row]),
            float(2 * volume_errors[row] + 0.01),
            (sign * setting.parities[0], sign * setting.parities[1]),
            tails_of(base.operator, densities[row]),
            {key: float(values[row]) for key, values in derivatives.items()},
            picture_of(modes[row : row + 1], _picture_reach(setting)),
            setting,
            ModeAnchor(setting, modes, row),
        )
        for row in np.flatnonzero(
            is_bound(modes) & (frequencies > window[0]) & (frequencies < window[1])
        ).tolist()
    ]


def _in_supercell(cluster: Cluster, window: Window, accuracy: float) -> _Walls | None:
    """The cluster's bound modes on the coarsest grid, in a supercell that is large enough if one fits."""
    setting, leaky = cluster.setting, cluster.setting.structure.film is not None
    modes = cluster.solved(leaky)
    for growth in range(_MOST_GROWTHS + 1):
        inside = np.abs(np.log(modes.frequencies.real / np.clip(modes.frequencies.real, *window))) < _OUTSIDE
        if not (inside & (bound := is_bound(modes))).any():
            return None
        walls = _between_walls(setting, modes[bound])
        bound = np.all([is_bound(each) for each in walls.modes], axis=0)
        is_rough = leaky & (walls.loss_errors > _Q_ACCURACY) & (walls.loss < 1 / _HIGH_Q)
        if bound.all() and walls.frequency_errors.max() <= accuracy / 2 and not is_rough.any():
            break
        # A band state is bound by antiperiodic walls alone. A shallow mode gets one more try.
        larger = setting.larger(setting.bounded)
        if growth == (_MOST_GROWTHS if bound.any() else 1) or not replace(larger, resolution=16).fits(
            cluster.frequencies[0]
        ):
            break
        setting, modes = larger, larger.follow(walls.modes[0], leaky)
    return _Walls(setting, [each[bound] for each in walls.modes]) if bound.any() else None


def _between_walls(setting: Setting, modes: SupercellModes) -> _Walls:
    phases = itertools.product(*((0.5, 0.0) if axis in setting.bounded else (0.5,) for axis in (0, 1)))
    leaky = setting.structure.film is not None
    others = [replace(setting, phases=(x, y)).follow(modes, leaky) for x, y in list(phases)[1:]]
    return _Walls(setting, [modes, *others])


def _loss(modes: SupercellModes) -> Floats:
    return np.asarray(np.maximum(modes.losses, _LEAST_LOSS))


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
