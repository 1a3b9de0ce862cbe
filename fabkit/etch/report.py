"""Presenting an etch: its spectra and profile, the recipe's tables, its scripts and the run sheet."""

from collections.abc import Sequence
from dataclasses import replace

from fabkit.core.columns import Columns
from fabkit.core.errors import Notice
from fabkit.etch.export.scpi import scpi_script
from fabkit.etch.export.tables import recipe_table, waveform_table
from fabkit.etch.export.tsp import tsp_script
from fabkit.etch.recipe import Etching, EtchRecipe
from fabkit.etch.replayed import Replayed
from fabkit.etch.sections import current_chart, recipe_section, run_sheet_sections
from fabkit.films.graded import GradedFilm
from fabkit.films.report import first_curve, present_spectrum, profile_chart, profile_table, spectrum_table
from fabkit.report.blocks import Section, Series
from fabkit.report.presentation import Presentation
from fabkit.spec.process import Process

RUN_SHEET = "run-sheet.html"


def present_process(process: Process) -> Presentation:
    """Which process a result was made from, and whether that was ever measured."""
    notice = Notice(
        "illustrative-process",
        f"The process {process.name!r} is illustrative, and so is all that is made from it: it was not "
        "measured in your cell. Make your own with `fabkit calibrate` before you etch.",
    )
    data = {"process": process.name, "illustrative": process.illustrative}
    return Presentation(data, notices=[notice] if process.illustrative else [])


def present_etching(etching: Etching, beside: Sequence[Series] = ()) -> Presentation:
    """Without a recipe, the ideal spectrum alone. `beside` is drawn with R."""
    shown = Presentation(notices=etching.notices) + present_process(etching.bench.process)
    if etching.recipe is None:
        return shown + present_spectrum(etching.spectrum, beside)
    ideal = etching.ideal_spectrum
    facts, curves = (
        {"rms_from_ideal": etching.spectrum.rms_from(ideal)},
        [*beside, first_curve(ideal, "ideal")],
    )
    if etching.uncompensated:
        facts["uncompensated_rms_from_ideal"] = etching.uncompensated.rms_from(ideal)
        curves.append(replace(first_curve(etching.uncompensated, "drift not compensated"), style="line"))
    tables = {
        "spectrum_ideal": spectrum_table(ideal),
        **_profile_tables(etching.recipe.film),
        "profile_ideal": {"thickness_nm": etching.ideal.thickness_nm, "n": etching.ideal.index},
    }
    shown += present_spectrum(etching.spectrum, curves) + Presentation(facts, facts, etching.cautions, tables)
    return shown + _present_recipe(etching, etching.recipe)


def _profile_tables(film: GradedFilm) -> dict[str, Columns]:
    """The layers that the currents ask for; and, under a blur, the sublayers that light sees."""
    blurred = {"profile_blurred": profile_table(film.blurred)} if film.blur else {}
    return {"profile": profile_table(film), **blurred}


def _present_recipe(etching: Etching, recipe: EtchRecipe) -> Presentation:
    bench, steps, depth_um = etching.bench, recipe.steps, recipe.film.depth_um
    area = bench.etch.area_cm2
    runs = {"recipe": steps} | ({"sacrificial": recipe.sacrificial} if recipe.sacrificial else {})
    tables = {name: recipe_table(run, area) for name, run in runs.items()}
    if bench.etch.fixed_step_s:
        names = {"recipe": "waveform", "sacrificial": "sacrificial_waveform"}
        tables |= {names[name]: waveform_table(run, area) for name, run in runs.items()}

    def files() -> dict[str, bytes]:
        from fabkit.report.page import render_page

        sections = run_sheet_sections(
            bench, steps, recipe.sacrificial, depth_um, first_curve(etching.spectrum)
        )
        page = render_page(RUN_SHEET, f"Run sheet: {etching.title}", {}, etching.cautions, sections, [])
        made = {RUN_SHEET: page[RUN_SHEET]}
        suffix, script = ("scpi", scpi_script) if bench.needs_equal_steps else ("tsp", tsp_script)
        for name, run in runs.items() if bench.instrument else ():
            made[f"{name}.{suffix}"] = script(bench, run, etching.title, f"{name} run")
        return made

    totals = {"step_count": len(steps), "total_time_s": steps.edges_s[-1], "charge_c": steps.charge_c(area)}
    return Presentation(
        data={**totals, "etched_depth_um": depth_um},
        headline=totals,
        tables=tables,
        files=files,
        sections=lambda: [recipe_section(bench, steps, depth_um)],
    )


def present_replay(replayed: Replayed) -> Presentation:
    film, reference_nm = replayed.film, replayed.film.family.reference_nm
    facts = {
        "layer_count": len(film.index),
        "depth_um": film.depth_um,
        "total_time_s": replayed.steps.edges_s[-1],
        "reference_wavelength_nm": reference_nm,
    }
    charts = [profile_chart(film.index, film.thickness_nm, reference_nm), current_chart(replayed.steps)]
    return present_spectrum(replayed.spectrum) + Presentation(
        data=facts,
        headline=facts,
        notices=replayed.notices,
        tables=_profile_tables(film),
        sections=lambda: [Section("Film", charts)],
    )
