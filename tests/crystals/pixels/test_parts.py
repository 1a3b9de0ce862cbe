import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabkit.core.checkpoint import Journal
from fabkit.core.parallel import Pool
from fabkit.crystals.pixels import published
from fabkit.crystals.pixels.local_search import scorer_for
from fabkit.crystals.pixels.problem import Candidate, PixelProblem, pixel_text
from fabkit.crystals.pixels.rules import is_connected, rules_at
from fabkit.crystals.pixels.symmetry import inversion_centres, orbits_of
from fabkit.crystals.pixels.verify import verify_candidate
from fabkit.geometry.from_spec import solid_pixels
from fabkit.masks.checks.pixel_rules import pixel_rules
from fabkit.masks.mask import lithography_of
from fabkit.search.genetic import SearchLedger
from fabkit.spec.mask import Mask
from fabkit.spec.search import Budget
from tests.crystals.pixels.cells import BELOW, DUMBBELL, DUMBBELL_GAP, DUMBBELL_PATH_GAP
from tests.crystals.pixels.zone_check import LATTICES, element_gap

PROBLEM = PixelProblem("triangular", 11.56, 10)
lattices = st.sampled_from(["triangular", "square"])
symmetries = st.sampled_from(["inversion", "mirror", "rotation", "full"])


def candidate(rows):
    return Candidate(pixel_text(solid_pixels(rows)), (len(rows), len(rows)), "inversion", BELOW, 0.4, 0.5)


def test_the_independent_check_finds_the_edges_that_lie_off_the_path():
    assert element_gap("triangular", DUMBBELL, 11.56, BELOW) == pytest.approx(DUMBBELL_GAP, abs=4e-4)


def test_a_verified_cell_corrects_the_screening_of_its_neighbours():
    cell = verify_candidate(PROBLEM, candidate(DUMBBELL))
    assert (cell.lower, cell.upper) == pytest.approx(DUMBBELL_GAP, abs=6e-4)
    reading = scorer_for(PROBLEM, cell).solve(cell.solid.astype(float))
    assert (reading.lower, reading.upper) == pytest.approx(DUMBBELL_GAP, abs=6e-4)


def test_the_published_solver_sees_only_the_path():
    claim = published.claimed_gap(PROBLEM, "inverse", candidate(DUMBBELL))
    assert claim.below == BELOW
    assert claim.upper == pytest.approx(DUMBBELL_PATH_GAP[1], rel=0.015)
    assert claim.lower < DUMBBELL_PATH_GAP[0]  # the inverse rule puts TE too low as well


def test_predicted_flips_follow_the_real_ones():
    cell, orbits = candidate(DUMBBELL), orbits_of("triangular", "inversion", 10, (10, 10))
    scorer = scorer_for(PROBLEM, cell)
    here, bits = scorer.solve(cell.solid.astype(float)), orbits.bits(cell.solid)
    edges = scorer.flips(here)
    predicted = edges.soft_width(edges.log_frequencies[:, None] + orbits.sums(edges.changes), 1e-3)
    real = [
        scorer.solve((bits ^ flip)[orbits.labels].astype(float), here).width
        for flip in np.eye(50, dtype=bool)
    ]
    assert np.corrcoef(predicted, real)[0, 1] > 0.9


@given(lattices, symmetries, st.integers(6, 13), st.integers(0, 3))
def test_orbits_are_those_of_real_turns_and_mirrors(lattice, symmetry, size, choice):
    places = inversion_centres(lattice, symmetry, size)
    centre = places[choice % len(places)]
    labels, vectors = orbits_of(lattice, symmetry, size, centre).labels, LATTICES[lattice]
    middles = (np.indices((size, size)).reshape(2, -1).T + 0.5 - np.array(centre) / 2) @ vectors @ (1, 1j)
    corner = np.exp(1j * np.pi / (3 if lattice == "triangular" else 2))
    images = {"inversion": -middles, "mirror": corner * middles.conj(), "rotation": corner * middles}
    for name, image in images.items():
        pixels = np.column_stack([image.real, image.imag]) @ np.linalg.inv(vectors) + np.array(centre) / 2
        holds = np.array_equal(labels[tuple(np.floor(pixels + 1e-9).astype(int).T % size)], labels.ravel())
        assert holds == (name == "inversion" or symmetry in (name, "full"))


@settings(max_examples=20)
@given(lattices, symmetries, st.integers(6, 16), st.integers(0, 999), st.booleans(), st.booleans())
def test_mended_cells_and_their_moves_keep_the_rules(lattice, symmetry, size, seed, tone, connected):
    process = lithography_of(Mask(draw="solid", rules={"min_width_nm": 60, "min_space_nm": 70}), None)
    problem = PixelProblem(lattice, 12, size, connected=connected, period_nm=700, process=process)
    orbits = orbits_of(lattice, symmetry, size, inversion_centres(lattice, symmetry, size)[-1])
    plain = pixel_rules(problem.vectors, (size, size), 700, process)
    generator = np.random.default_rng(seed)
    grey = np.cos(2 * np.pi * (np.arange(size) / size + generator.random((2, 1))))
    grey = orbits.means(grey[0][:, None] + grey[1]) + 0.2 * generator.normal(size=len(orbits))
    rules = rules_at(problem, orbits, 0.45)
    assert rules.allows(grey > 0) <= plain.passes((grey > 0)[orbits.labels])

    bits = rules.repair(grey > 0, grey, tone)
    assert plain.passes(bits[orbits.labels])
    assert is_connected(bits[orbits.labels]) or not connected
    for move in rules.moves(bits, generator)[:8]:
        assert plain.passes((bits ^ np.isin(np.arange(len(bits)), move))[orbits.labels])


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (["####", "#...", "#...", "#..."], True),
        (["####", "....", "....", "...."], False),  # bars that never meet
        (["##..", ".##.", "..##", "#..#"], False),  # nor do these staircases
        (["####", "#...", "#.#.", "#..."], False),  # a mesh, and an island
        (["....", "....", "....", "...."], False),
    ],
)
def test_one_piece(rows, expected):
    assert is_connected(solid_pixels(rows)) == expected


@pytest.mark.parametrize("rows", [["......", "......", "..##..", "..##..", "......", "......"], None])
def test_the_fixed_outline_step_finds_the_best_interior_and_keeps_the_outline(rows):
    ring = ["........", ".######.", ".######.", ".##..##.", ".##..##.", ".######.", ".######.", "........"]
    cell = published.split(candidate(rows or ring))
    size, orbits = cell.size, orbits_of("triangular", "inversion", cell.size, cell.centre)
    wanted = np.indices((size, size)).sum(axis=0) % 2 == 0
    with Pool(1) as pool, Journal(Budget(), None, pool) as journal:
        tally = SearchLedger(journal, Budget())
        best = published.optimize_interior(
            PROBLEM, cell, lambda _, bits: (bits[orbits.labels] == wanted).mean(), tally
        )
    inside = np.zeros((size, size), dtype=bool)
    inside[(slice(5, 7) if rows else slice(3, 13),) * 2] = True
    assert np.array_equal(best.solid, np.where(inside, wanted, cell.solid))
