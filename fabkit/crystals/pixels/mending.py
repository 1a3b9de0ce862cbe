"""Compiled kernels that flip pixels until a cell breaks no design rule.

A rule is a forbidden pattern of five pixels. `offsets` (patterns, 5, 2) holds their positions, from 0 to
size − 1, and `tones` (patterns, 5) their values, where True is solid. A repair adds only solid or only air,
as `tone` says, so it always ends.

Pixels that symmetry ties together form an orbit. `bits` holds the value of each orbit, `members` lists each
orbit's flat pixel indices, and `labels` gives the orbit of each pixel, tiled 3 × 3 to avoid wrapping indices.
"""

import numpy as np

from fabkit.core.arrays import Bools, Floats, Ints
from fabkit.core.compiled import kernel


@kernel
def _orbit_to_flip(
    bits: Bools,
    labels: Ints,
    pixel: int,
    offsets: Ints,
    tones: Bools,
    tone: bool,
    score: Floats,
    protected: int,
) -> int:
    """Return the orbit to set to `tone` in order to remove the first violation that involves `pixel`.

    It is the one of highest `score`, other than `protected`. The result is −1 if there is no violation, and
    −2 if no such flip removes it.
    """
    size = len(labels) // 3
    row, column = pixel // size + size, pixel % size + size
    for pattern in range(len(offsets)):
        for position in range(5):
            if tones[pattern, position] != bits[labels[row, column]]:
                continue
            i, j = row - offsets[pattern, position, 0], column - offsets[pattern, position, 1]
            best = -2
            for other in range(5):
                orbit = labels[i + offsets[pattern, other, 0], j + offsets[pattern, other, 1]]
                if bits[orbit] != tones[pattern, other]:
                    best = -1
                    break
                if bits[orbit] != tone and orbit != protected and (best < 0 or score[orbit] > score[best]):
                    best = orbit
            if best != -1:
                return best
    return -1


@kernel
def repair_orbits(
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
    """Repair the violations at the first `count` orbits of `queue`, in place, and append each flipped orbit.

    Return the queue's new length, or −1 if the repair fails or would overflow the queue. If the queue starts
    with a single orbit, that orbit is never flipped.
    """
    protected = queue[0] if count == 1 else -1
    done = 0
    while done < count:
        for pixel in members[queue[done]]:
            while True:
                orbit = _orbit_to_flip(bits, labels, pixel, offsets, tones, tone, score, protected)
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
def complete_moves(
    bits: Bools, labels: Ints, members: Ints, offsets: Ints, tones: Bools, score: Floats, moves: Ints
) -> None:
    """Complete each move, in place, with the orbits that must flip together with its first one.

    `moves` has the shape (first orbits, 2, maximum length). Of each pair, one is repaired by adding air and
    the other by adding solid. Moves are padded with −1, and one that fails or repeats its partner is all −1.
    """
    for pair in moves:
        for tone in range(2):
            trial, move = bits.copy(), pair[tone]
            trial[move[0]] = not trial[move[0]]
            count = repair_orbits(trial, labels, members, offsets, tones, tone == 1, score, move, np.int64(1))
            for position in range(0 if count < 0 or (tone == 1 and count == 1) else count, len(move)):
                move[position] = -1
