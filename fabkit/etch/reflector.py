"""`[etch]` for a reflector: the film that the process can make, and a design on the source's own clock."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError, Notice
from fabkit.etch.bench import Bench
from fabkit.etch.calibration import Calibration
from fabkit.etch.limits import SLACK, index_reach, span
from fabkit.etch.recipe import Etching, IdealFilm, bench_for, etch_film
from fabkit.etch.schedule import equal_recipe, equal_step, layer_steps, sampled
from fabkit.etch.steps import edges, middles
from fabkit.etch.tolerances import deviations
from fabkit.films.design.problem import ReflectorProblem
from fabkit.films.design.refine import (
    Pullback,
    ThicknessOfIndex,
    default_max_step,
    equal_paths,
    nominal_cost,
    refine,
)
from fabkit.films.design.reflector import starting_profile
from fabkit.films.graded import Family, GradedFilm
from fabkit.materials.indices import constant_index
from fabkit.spec.light import Spectrum
from fabkit.spec.reflector import Profile, ReflectorSpec

_NODES = 1025
_DRIFT_PASSES = 16  # a layer depends only on those above it, so the error falls as a factorial


def reflector_bench(spec: ReflectorSpec, reference_nm: float) -> Bench | None:
    """The spec's process, whose indices are those with `profile.pores` in the pores. None without [etch].

    A current gives the same porosity whatever fills the pores later.
    """
    pores = "air" if spec.profile.pores is None else spec.profile.pores
    bench = bench_for(spec.etch, reference_nm, pores) if spec.etch else None
    if constant_index(pores) == 1:
        return bench
    if bench is None or not bench.process.by_porosity:
        raise InputError(
            "profile.pores: only a porosity says what a filling does. Use [etch] with a process that is "
            "calibrated by porosity; or remove pores and [etch], and give the filled film's indices."
        )
    family = bench.calibration.family
    try:
        densest, filling = family.index(np.array(family.level_range))
    except InputError as error:
        raise InputError(f"profile.pores: {error}") from None
    if filling >= densest:
        raise InputError(
            f"profile.pores: its index, {filling:.4g}, must be below that of the film's skeleton, "
            f"{densest:.4g}. Use another filling, or oxidise less."
        )
    return bench


def family_and_limits(bench: Bench, profile: Profile) -> tuple[Family, float, float]:
    """A limit that is not given is what the process reaches all the way down.

    Limits that are out of reach still give a design, so that the report can show what was asked for.
    """
    calibration = bench.calibration
    top = low, high = index_reach(calibration)
    for _ in range(3):  # the depth is greatest if every layer has the lowest index
        low, high = index_reach(calibration, 1000 * profile.optical_thickness_um / (profile.index_min or low))
    if low >= high:
        low, high = top if top[0] < top[1] else (top[0], top[0] + 0.1)
    width = high - low
    low, high = profile.index_min or low, profile.index_max or high
    if low >= high:
        low, high = (low, low + width) if profile.index_min else (max(high - width, 0.99), high)
    least, most = calibration.family.index_range
    exists = not calibration.family.porous or (least <= low and high <= most)
    return calibration.family if exists else Family(calibration.reference_nm), low, high


def etch_reflector(
    spec: ReflectorSpec, bench: Bench, problem: ReflectorProblem, light: Spectrum
) -> tuple[GradedFilm, Etching]:
    """Design the profile, on the source's clock if its steps must be equal, and make its recipe."""
    start = starting_profile(spec, problem)
    profile, calibration = spec.profile, bench.calibration
    thickness_of_index, index, step_s = equal_paths(problem), start, None
    notices: list[Notice] = []
    barred = list(_limit_notices(bench, problem))
    if profile.method == "refined":
        posed = problem
        if bench.needs_equal_steps and not barred:
            step_s, index = _on_clock(bench, problem, start)
            if step_s:
                thickness_of_index = equal_times(calibration, step_s, problem.index_min, problem.index_max)
                path = index * thickness_of_index(index)[0]
                posed = replace(problem, layer_count=len(index), layer_optical_nm=path.mean())
                notices += _coarse_notices(problem, path)
        max_step = profile.max_step or default_max_step(posed)
        cost = nominal_cost(posed, thickness_of_index, index)
        index = refine(posed, index, max_step, profile.iterations, cost)
        if spec.tolerances and spec.tolerances.robust and not barred:
            from fabkit.etch.robust import robust_profile

            sigma = deviations(spec.tolerances, bench.process.scatter)
            index, kept = robust_profile(
                posed, thickness_of_index, index, sigma, max_step, profile.iterations
            )
            notices += kept
    ideal = GradedFilm(problem.family, index, thickness_of_index(index)[0])
    level = calibration.level_of(index)
    design = IdealFilm(level, index, ideal.thickness_nm, lambda wavelength_nm: [ideal.layers(wavelength_nm)])
    steps = None
    if step_s:
        steps = equal_recipe(bench, calibration.current(level, middles(ideal.thickness_nm)), step_s)
    etching = etch_film(spec, bench, design, light, steps, barred)
    return ideal, replace(etching, notices=[*etching.notices, *notices])


def _limit_notices(bench: Bench, problem: ReflectorProblem) -> Iterator[Notice]:
    low, high = index_reach(bench.calibration)
    for key in ("index_min", "index_max"):
        if not low - SLACK <= (limit := getattr(problem, key)) <= high + SLACK:
            yield Notice(
                "index-out-of-reach",
                f"profile.{key} lets a layer have n = {limit:.5g}, and the process {bench.process.name!r} "
                f"reaches n = {span(low, high)}. Keep to that range, or leave the key out.",
                unfit=True,
            )


def _on_clock(bench: Bench, problem: ReflectorProblem, start: Floats) -> tuple[float | None, Floats]:
    """The time of a step, and `start` on steps of that time. None if the list cannot hold them."""
    calibration, graded = bench.calibration, problem.graded(start)
    etching = layer_steps(bench, calibration.family.level(start), graded.thickness_nm)
    step_s = equal_step(bench, etching, problem.layer_count)
    current = sampled(etching, step_s).clip(*bench.process.current_range)
    if bench.instrument and not 2 <= len(current) <= bench.instrument.max_steps:
        return None, start
    depth_nm = middles(calibration.thickness_nm(current, step_s))
    index = calibration.index_of(calibration.level(current, depth_nm))
    return step_s, index.clip(problem.index_min, problem.index_max)


def _coarse_notices(problem: ReflectorProblem, path_nm: Floats) -> Iterator[Notice]:
    quarter = problem.band_nm[0] / 4
    if path_nm.max() > quarter:
        yield Notice(
            "steps-too-coarse",
            f"On {len(path_nm):,} equal steps, a layer has up to {path_nm.max():.0f} nm of optical path, "
            f"more than a quarter of the shortest wavelength ({quarter:g} nm). Use less optical thickness, "
            "fewer pauses, or an instrument that takes a TSP script.",
        )


def equal_times(
    calibration: Calibration, step_s: float, index_min: float, index_max: float
) -> ThicknessOfIndex:
    """Layer i advances the undrifted depth by w_i = step · rate₀(level_i − b·m_i), where m_i is its middle.

    Under drift the m_i depend on the w_i in turn; both that and its adjoint are solved by iteration.
    """
    nodes = np.linspace(index_min, index_max, _NODES)
    level_of = CubicSpline(nodes, calibration.family.level(nodes))
    ends = np.sort(calibration.level(np.array(calibration.process.current_range)))
    levels = np.linspace(ends[0], ends[1], _NODES)
    advance = CubicSpline(levels, step_s * calibration.rate(calibration.current(levels)))
    a, b = calibration.drift.rate_per_nm, calibration.drift.level_per_nm
    passes = _DRIFT_PASSES if b else 1

    def thickness_of_index(index: Floats) -> tuple[Floats, Pullback]:
        level, thickness = level_of(index), np.zeros_like(index)
        for _ in range(passes):
            at_top = (level - b * middles(thickness)).clip(*ends)
            depth = calibration.drift.depth(edges(advance(at_top)))
            thickness = np.diff(depth)
        slope = advance(at_top, 1)

        def pull_back(by_thickness: Floats) -> Floats:
            by_level = np.zeros_like(index)
            for _ in range(passes):
                by_middle = -b * by_level
                by_bottom = -np.diff(by_thickness, append=0) + (by_middle + np.append(by_middle[1:], 0)) / 2
                by_level = slope * np.cumsum((by_bottom * (1 + a * depth[1:]))[::-1])[::-1]
            return np.asarray(by_level * level_of(index, 1))

        return thickness, pull_back

    return thickness_of_index
