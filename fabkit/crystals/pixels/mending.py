"""Kernels that flip pixels until a cell breaks no rule.

A rule is a pattern of five pixels that may occur nowhere: `offsets` (patterns, 5, 2), from 0 to size − 1,
with their `tones` (patterns, 5). Mending only adds solid, or only air, so it always ends.
"""

import numpy as np

from fabkit.core.arrays import Bools, Floats, Ints
from fabkit.core.compiled import kernel


@kernel
def _remedy(
    bits: Bools, labels: Ints, pixel: int, offsets: Ints, tones: Bools, tone: bool, score: Floats, kept: int
) -> int:
    """The orbit to turn to `tone` for the first fault at `pixel`; −1 if there is none, −2 if none helps.

    `labels` is tiled 3 × 3, which saves wrapping round.
    """
    size = len(labels) // 3
    row, column = pixel // size + size, pixel % size + size
    for pattern in range(len(offsets)):
        for place in range(5):
            if tones[pattern, place] != bits[labels[row, column]]:
                continue
            i, j = row - offsets[pattern, place, 0], column - offsets[pattern, place, 1]
            best = -2
            for other in range(5):
                orbit = labels[i + offsets[pattern, other, 0], j + offsets[pattern, other, 1]]
                if bits[orbit] != tones[pattern, other]:
                    best = -1
                    break
                if bits[orbit] != tone and orbit != kept and (best < 0 or score[orbit] > score[best]):
                    best = orbit
            if best != -1:
                return best
    return -1


@kernel
def mend(
    bits: Bools,
    labels: Ints,
    members: Ints,
    offsets: Ints,
    tones: Bools,
    tone: bool,
    score: Floats,
    queue: Ints,
    count: int | np.int64,
) -> int:
    """Mend the faults at the first `count` orbits of `queue`, in place, and append each orbit that flips.

    Returns the queue's new length, or −1 if it would overflow. Of the orbits that would do, that of highest
    `score` is flipped; a lone first orbit never is.
    """
    kept = queue[0] if count == 1 else -1
    done = 0
    while done < count:
        for pixel in members[queue[done]]:
            while True:
                orbit = _remedy(bits, labels, pixel, offsets, tones, tone, score, kept)
                if orbit == -1:
                    break
                if orbit == -2 or count == len(queue):
                    return -1
                bits[orbit] = tone
                queue[count] = orbit
                count += 1
        done += 1
    return int(count)


@kernel
def mended_flips(
    bits: Bools, labels: Ints, members: Ints, offsets: Ints, tones: Bools, score: Floats, moves: Ints
) -> None:
    """Each row of `moves` (orbits, 2, longest) starts with an orbit to flip. Fill in what must flip with it,
    by adding air and by adding solid, and pad with −1. A move that fails, or repeats, is all −1."""
    for pair in moves:
        for tone in range(2):
            trial, move = bits.copy(), pair[tone]
            trial[move[0]] = not trial[move[0]]
            count = mend(trial, labels, members, offsets, tones, tone == 1, score, move, np.int64(1))
            for place in range(0 if count < 0 or (tone == 1 and count == 1) else count, len(move)):
                move[place] = -1
