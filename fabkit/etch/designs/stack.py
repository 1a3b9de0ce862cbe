"""`kind = "stack"`: the spectrum of a multilayer, and the recipe that etches it.

The *recipe* is the sequence of constant-current steps of the anodisation. The *main* resonance is the one of
highest Q among those at least half as deep as the deepest. It is passed to the calculation of the field and
to the tolerance study.
"""

from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.checkpoint import Resources
from fabkit.etch.materials import resolve_materials
from fabkit.etch.recipe import EtchSolution
from fabkit.etch.report import present_etching, present_tolerances
from fabkit.etch.stack import check_etch, etch_stack
from fabkit.etch.tolerances import ToleranceStudy, study_tolerances, with_resonance
from fabkit.films.design.coating import StackScores, check_targets, score_stack
from fabkit.films.design.report import present_stack_targets, target_overlays
from fabkit.films.dips import AngularDips, find_dips
from fabkit.films.dips_report import present_dips
from fabkit.films.field import DepthField, check_field, solve_field
from fabkit.films.layers import count_solved_layers, expand_layers
from fabkit.films.omni.bands import OmnidirectionalBands, check_omnidirectional, omnidirectional_bands
from fabkit.films.omni.report import present_omnidirectional
from fabkit.films.optics import solves_per_spectrum, stack_parts, table_rows
from fabkit.films.pores import dry_stack_notices
from fabkit.films.report import present_field, present_layers, present_resonances, present_spectrum
from fabkit.films.resonances import StackResonances, find_resonances
from fabkit.films.sample import FilmSample
from fabkit.films.spectrum import FilmSpectrum, check_media, check_work, solve_spectrum, spectrum_grid
from fabkit.films.stack import LayerList, list_layers, reference_wavelength_nm
from fabkit.report.presentation import Presentation
from fabkit.spec.stack import StackSpec


@dataclass(frozen=True, eq=False)
class StackSolution:
    """Everything that a stack spec asked for. A part that was not asked for is None."""

    layers: LayerList
    spectrum: FilmSpectrum
    etching: EtchSolution | None
    tolerances: ToleranceStudy | None
    omnidirectional: OmnidirectionalBands | None
    resonances: StackResonances
    field: DepthField | None
    targets: StackScores
    dips: AngularDips


def check(spec: StackSpec) -> None:
    """Raise `InputError` for whatever can be found wrong without solving."""
    spec = resolve_materials(spec).spec
    wavelengths, _ = spectrum_grid(spec.spectrum)
    check_media(spec, wavelengths)
    items, reference_nm = expand_layers(spec.layers), reference_wavelength_nm(spec)
    check_work(spec.spectrum, count_solved_layers(items) * solves_per_spectrum(spec))
    if spec.omnidirectional:
        check_omnidirectional(spec, spec.omnidirectional, items)
    stack_parts(items, np.array([wavelengths.min(), wavelengths.max(), reference_nm]), spec.substrate)
    check_targets(spec, items)
    if spec.field:
        check_field(spec, items)
    if spec.etch:
        check_etch(spec, items, reference_nm)


def solve(spec: StackSpec, resources: Resources) -> StackSolution:
    """Solve the stack's spectrum, its resonances, and the optional recipe, tolerances, bands and field.

    With a recipe, the resonances and the field are those of the film that the recipe etches.
    """
    resolved = resolve_materials(spec)
    spec = resolved.spec
    layers = list_layers(spec)
    layers = replace(
        layers, notices=[*layers.notices, *dry_stack_notices(spec, layers.items, layers.reference_nm)]
    )
    items, etching, tolerances = layers.items, None, None
    sample = FilmSample(spec, items)
    if spec.etch:
        etching = etch_stack(resolved, layers)
        spectrum = etching.spectrum
        if etching.recipe:
            steps, support = etching.recipe.steps, etching.ideal.support
            sample = FilmSample(spec, support, etching.recipe.film)
            tolerances = study_tolerances(spec, etching.bench, steps, spec.spectrum, support=support)
    else:
        spectrum = solve_spectrum(spec, spec.spectrum, sample.parts, table_rows(items))
    bands = omnidirectional_bands(spec, spec.omnidirectional, items) if spec.omnidirectional else None
    resonances = find_resonances(sample, spec.spectrum)
    if tolerances and etching and etching.recipe and resonances.main:
        tolerances = with_resonance(tolerances, etching.bench, etching.recipe.steps, sample, resonances.main)
    dips = find_dips(sample, spec.spectrum)
    field = (
        solve_field(spec, sample, resonances.main, layers.reference_nm, dips.found) if spec.field else None
    )
    targets = score_stack(spec, sample)
    return StackSolution(layers, spectrum, etching, tolerances, bands, resonances, field, targets, dips)


def present(solution: StackSolution) -> Presentation:
    etching, light = solution.etching, solution.spectrum.light
    curves = target_overlays(solution.targets.scores, light)
    presentation = (
        present_etching(etching, curves) if etching else present_spectrum(solution.spectrum, curves)
    )
    presentation += present_resonances(solution.resonances) + present_dips(solution.dips)
    presentation += present_field(solution.field)
    presentation += present_tolerances(solution.tolerances)
    if solution.omnidirectional:
        presentation += present_omnidirectional(solution.omnidirectional)
    return presentation + present_stack_targets(solution.targets, light) + present_layers(solution.layers)
