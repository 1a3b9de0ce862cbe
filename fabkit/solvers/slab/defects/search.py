"""All the bound modes of one symmetry, from the dense model's guesses of them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fabkit.solvers.slab.defects.iteration import SupercellModes
from fabkit.solvers.slab.defects.setting import RICHER, UNSETTLED, WIDER, ModeGuesses, Setting, Window

_SAME = 0.9


@dataclass(frozen=True, eq=False)
class SectorModes:
    """Groups of close modes with their settings. Not `complete` if a guess led to no mode of its own."""

    groups: Sequence[tuple[Setting, SupercellModes]]
    complete: bool


def sector_modes(
    setting: Setting, clusters: Sequence[ModeGuesses], window: Window, leaky: bool, most: int
) -> SectorModes:
    """Iterate the first `most` of a setting's clusters.

    Thin veins and high gaps make the dense model poor, and a guess may then go astray. If one does, or was
    far off, the search is made again with more waves.
    """
    for richness in (*RICHER, None):
        clusters = clusters[:most]
        found = (
            clusters[0].setting.map(lambda cluster: cluster.solved(leaky), clusters, window[1])
            if clusters
            else []
        )
        pairs = [
            (guess, modes[row : row + 1])
            for cluster, modes in zip(clusters, found, strict=True)
            for row, guess in enumerate(cluster.frequencies)
            if window[0] < guess < window[1]
        ]
        complete = all(mode.errors[0] < UNSETTLED for _, mode in pairs) and not any(
            _is_same(first, second) for (_, first), (_, second) in itertools.combinations(pairs, 2)
        )
        is_close = all(abs(guess / mode.frequencies[0].real - 1) < WIDER for guess, mode in pairs)
        richer = replace(setting, richness=richness or 1.0)
        if (complete and is_close) or richness is None or not richer.fits(sum(window) / 2):
            break
        clusters = richer.search(window)
    return SectorModes(
        [
            (replace(cluster.setting, richness=1.0), modes)
            for cluster, modes in zip(clusters, found, strict=True)
        ],
        complete,
    )


def _is_same(first: SupercellModes, second: SupercellModes) -> bool:
    overlap = abs(np.vdot(first.fields, second.fields))
    is_level = abs(first.frequencies[0] / second.frequencies[0] - 1) < 1e-3
    return bool(is_level and overlap > _SAME * np.linalg.norm(first.fields) * np.linalg.norm(second.fields))
