"""`kind = "reflector"`: from a wanted spectrum to an index profile, and on to its recipe."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.checkpoint import Resources
from fabkit.core.errors import InputError, Notice
from fabkit.etch.recipe import Etching, bench_for
from fabkit.etch.reflector import etch_reflector, family_and_limits
from fabkit.etch.report import present_etching
from fabkit.etch.tolerances import ToleranceStudy, check_tolerances, study_tolerances
from fabkit.etch.tolerances_report import present_tolerances
from fabkit.films.design.problem import ReflectorProblem
from fabkit.films.design.reflector import (
    advise,
    check_problem,
    design_profile,
    output_light,
    score,
    target_curve,
)
from fabkit.films.graded import Family, GradedFilm
from fabkit.films.report import present_spectrum, profile_chart, profile_table
from fabkit.films.spectrum import FilmSpectrum, light_of, solve_spectrum
from fabkit.report.blocks import Section, Series
from fabkit.report.presentation import Presentation
from fabkit.spec.reflector import ReflectorSpec


@dataclass(frozen=True, eq=False)
class ReflectorSolution:
    problem: ReflectorProblem
    ideal: GradedFilm
    ideal_rms: float
    spectrum: FilmSpectrum
    notices: Sequence[Notice]
    etching: Etching | None = None
    etched_rms: float | None = None
    """Of the film that the recipe leaves, if there is a recipe."""
    tolerances: ToleranceStudy | None = None


def pose(spec: ReflectorSpec) -> tuple[ReflectorProblem, Sequence[Notice]]:
    """The design problem, and what was inferred on the way to it."""
    wanted, notices = target_curve(spec.target)
    profile = spec.profile
    family = Family(spec.reference_wavelength_nm or spec.target.peak_nm or sum(wanted.band_nm) / 2)
    low, high = profile.index_min, profile.index_max
    if spec.etch:
        family, low, high = family_and_limits(bench_for(spec.etch, family.reference_nm), profile)
    if low is None or high is None:
        key = "index_min" if low is None else "index_max"
        raise InputError(f"profile.{key}: this is required without [etch]. Add one of them.")
    size = profile.layer_count, profile.layer_optical_nm
    return ReflectorProblem(wanted, family, *size, low, high, spec.ambient, spec.substrate), notices


def check(spec: ReflectorSpec) -> None:
    problem, _ = pose(spec)
    check_problem(spec, problem)
    if spec.etch:
        wavelengths, _ = light_of(output_light(spec, problem))
        bench = bench_for(spec.etch, problem.family.reference_nm)
        check_tolerances(spec, bench, problem.layer_count, len(wavelengths))


def solve(spec: ReflectorSpec, resources: Resources) -> ReflectorSolution:
    problem, notices = pose(spec)
    light, etching = output_light(spec, problem), None
    if spec.etch:
        ideal, etching = etch_reflector(
            spec, bench_for(spec.etch, problem.family.reference_nm), problem, light
        )
        spectrum, notices = etching.spectrum, [*notices, *etching.notices]
    else:
        ideal = design_profile(spec, problem)
        spectrum = solve_spectrum(spec, light, lambda wavelength_nm: [ideal.layers(wavelength_nm)])
    rms = score(spec, problem, ideal)
    solution = ReflectorSolution(
        problem, ideal, rms, spectrum, [*notices, *advise(spec, problem, ideal, rms)], etching
    )
    if etching is None or etching.recipe is None:
        return solution
    tolerances = study_tolerances(spec, etching.bench, etching.recipe.steps, light, problem)
    return replace(solution, etched_rms=score(spec, problem, etching.recipe.film), tolerances=tolerances)


def present(solution: ReflectorSolution) -> Presentation:
    wanted, profile = solution.problem.wanted, _present_profile(solution.problem, solution.ideal)
    target = [Series("target", wanted.wavelength_nm, wanted.reflectance, "dashed")]
    scores = {"rms": solution.ideal_rms}
    if solution.etched_rms is not None:
        scores = {"rms": solution.etched_rms, "rms_ideal": solution.ideal_rms}
        profile = replace(profile, tables={})  # profile.csv is the recipe's
    etching = solution.etching
    spectra = present_etching(etching, target) if etching else present_spectrum(solution.spectrum, target)
    return (
        Presentation(scores, scores, solution.notices)
        + spectra
        + profile
        + present_tolerances(solution.tolerances)
    )


def _present_profile(problem: ReflectorProblem, design: GradedFilm) -> Presentation:
    facts = {
        "layer_count": len(design.index),
        "depth_um": design.depth_um,
        "optical_thickness_um": design.index @ design.thickness_nm / 1000,
        "largest_index_step": np.abs(np.diff(design.index)).max(),
        "reference_wavelength_nm": design.family.reference_nm,
    }
    chart = profile_chart(design.index, design.thickness_nm, design.family.reference_nm)
    return Presentation(
        data={**facts, "index_min": problem.index_min, "index_max": problem.index_max},
        headline=facts,
        tables={"profile": profile_table(design)},
        sections=lambda: [Section("Profile", [chart])],
    )
