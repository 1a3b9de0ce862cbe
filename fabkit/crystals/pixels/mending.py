"""Compiled kernels that flip pixels until a cell breaks no design rule.

A pixel's value, or tone, is True for solid and False for air. A rule is a forbidden pattern of five pixels,
and a violation is an occurrence of one in the cell. `offsets` (patterns, 5, 2) holds the relative positions
of those pixels, from 0 to size − 1 in a cell of size × size, and `tones` (patterns, 5) holds their values. A
repair only ever sets pixels to the one value `tone`, so it always terminates.

Pixels that are equivalent by symmetry form an orbit. `bits` holds the value of each orbit, and `score` its
priority for being flipped. `members` lists each orbit's flat pixel indices, and `labels` gives the orbit of
each pixel, tiled 3 × 3 to avoid wrapping indices.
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

    Among the violation's orbits that have the opposite value, it is the one of highest `score`, other than
    the orbit `protected`. The result is −1 if there is no violation, and −2 if no orbit qualifies.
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
    """Repair the violations that involve the first `count` orbits of `queue`, modifying `bits` in place.

    Each flipped orbit is appended to `queue`, also in place, and is checked in its turn. Return the number of
    orbits that are then in the queue, or −1 if the repair fails or would overflow the queue. If `count` is 1,
    that first orbit is never flipped.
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
    """Complete each of `moves`, in place, with the orbits that must flip together with its first one.

    A move is a list of orbits that can be flipped together without creating a violation, padded with −1.
    `moves` has the shape (pairs, 2, maximum length), and both moves of a pair start with the same orbit. The
    first is repaired by adding air, and the second by adding solid. A move whose repair fails is filled with
    −1. So is the second of a pair if it needs no repair, since it then repeats the first.
    """
    for pair in moves:
        for tone in range(2):
            trial, move = bits.copy(), pair[tone]
            trial[move[0]] = not trial[move[0]]
            count = repair_orbits(trial, labels, members, offsets, tones, tone == 1, score, move, np.int64(1))
            for position in range(0 if count < 0 or (tone == 1 and count == 1) else count, len(move)):
                move[position] = -1
