import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabkit.core.checkpoint import Journal
from fabkit.core.parallel import Pool
from fabkit.search.genetic import SearchLedger, breed, evolve
from fabkit.search.report import history_table
from fabkit.spec.search import PUBLISHED_FILTER, Budget, Genetic, GeneticSettings

SETTINGS = GeneticSettings(40, 80, crossover=0.9, mutation=0.02, selection="tournament")


def ones(genome):
    return float(genome.sum())


def search(fitness=ones, bits=40, settings=SETTINGS, seed=1, path=None, **limits):
    budget = Budget(**limits)
    with Journal(budget, path, Pool(1)) as journal:
        tally = SearchLedger(journal, budget)
        genomes, scores = evolve(fitness, bits, settings, seed, tally)
    return genomes.tolist(), scores.tolist(), history_table(tally.history())


def test_finds_the_optimum_among_a_trillion_genomes():
    genomes, scores, history = search()
    assert genomes[0] == [True] * 40
    assert scores == [sum(genome) for genome in genomes]
    assert history["best_fitness"] == sorted(history["best_fitness"])


def test_the_budget_is_exact_and_the_seed_decides():
    first = search(evaluations=97)
    assert len({tuple(genome) for genome in first[0]}) == first[2]["evaluations"][-1] == 97
    assert first == search(evaluations=97) != search(evaluations=97, seed=2)


def test_a_budget_in_minutes_stops_it_with_at_least_one_design():
    assert 1 <= len(search(minutes=1e-9)[0]) < 500


def test_a_resumed_search_repeats_no_work_and_ends_the_same(tmp_path):
    calls = []

    def interrupted_once(genome):
        calls.append(genome)
        if len(calls) == 70:
            raise KeyboardInterrupt
        return ones(genome)

    with pytest.raises(KeyboardInterrupt):
        search(interrupted_once, path=tmp_path / "c.json", evaluations=200)
    assert search(interrupted_once, path=tmp_path / "c.json", evaluations=200) == search(evaluations=200)
    assert len(calls) == 201


@pytest.mark.parametrize("value", [0.0, -1.0, math.nan])
def test_a_small_flat_space_is_exhausted_and_left(value):
    genomes, _, history = search(lambda _: value, 3, replace(PUBLISHED_FILTER, generations=100_000))
    assert len(genomes) == 8
    assert len(history["stage"]) == 101


def test_roulette_draws_in_proportion_to_fitness():
    population = np.repeat([[False], [True]], 5000, axis=0)
    settings = GeneticSettings(10_000, 1, crossover=0, mutation=0, elite=0)
    children = breed(population, np.repeat([1.0, 3.0], 5000), settings, np.random.default_rng(0))
    assert children.mean() == pytest.approx(0.75, abs=0.015)


def test_crossover_and_mutation_have_their_stated_rates():
    generator = np.random.default_rng(0)
    population = np.repeat([[False] * 50, [True] * 50], 5000, axis=0)
    settings = GeneticSettings(10_000, 1, crossover=0.9, mutation=0, crossover_points=3, elite=0)
    cuts = np.diff(breed(population, np.ones(10_000), settings, generator)).sum(axis=1)
    assert set(cuts) == {0, 3}
    assert np.mean(cuts == 3) == pytest.approx(0.9 / 2, abs=0.025)  # half of all pairs are alike
    mutated = breed(population[:5000], np.ones(5000), replace(settings, mutation=0.05), generator)
    assert mutated.mean() == pytest.approx(0.05, abs=0.002)


@given(st.integers(2, 9), st.integers(1, 9), st.integers(1, 12), st.integers(1, 12), st.integers(0, 99))
def test_the_best_design_always_survives(size, bits, points, elite, seed):
    generator = np.random.default_rng(seed)
    population, scores = generator.random((size, bits)) < 0.5, generator.normal(size=size)
    settings = Genetic(crossover_points=points, elite=elite, mutation=1.0).over(PUBLISHED_FILTER)
    children = breed(population, scores, settings, generator)
    assert children.shape == population.shape
    assert (children[0] == population[scores.argmax()]).all()
