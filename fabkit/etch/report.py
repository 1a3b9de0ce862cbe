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
from fabkit.etch.steps import Steps
from fabkit.films.graded import GradedFilm
from fabkit.films.report import (
    first_curve,
    present_spectrum,
    profile_chart,
    profile_table,
    reference_headline,
    size_headline,
    spectrum_table,
)
from fabkit.report.blocks import Section, Series
from fabkit.report.presentation import Presentation
from fabkit.report.readouts import Readout, counted, duration, rms_readout, values_of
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
        {"rms_from_ideal": rms_readout(etching.spectrum.rms_from(ideal), "RMS from the ideal film")},
        [*beside, first_curve(ideal, "ideal")],
    )
    if etching.uncompensated:
        drifted = etching.uncompensated.rms_from(ideal)
        facts["uncompensated_rms_from_ideal"] = rms_readout(
            drifted, "RMS from it, were the drift not compensated"
        )
        curves.append(replace(first_curve(etching.uncompensated, "drift not compensated"), style="line"))
    tables = {
        "spectrum_ideal": spectrum_table(ideal),
        **_profile_tables(etching.recipe.film),
        "profile_ideal": {"thickness_nm": etching.ideal.thickness_nm, "n": etching.ideal.index},
    }
    shown += present_spectrum(etching.spectrum, curves) + Presentation(
        values_of(facts), facts, etching.cautions, tables
    )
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
        page = render_page(
            RUN_SHEET,
            f"Run sheet: {etching.title}",
            Presentation(notices=etching.cautions, sections=lambda: sections),
        )
        made = {RUN_SHEET: page[RUN_SHEET]}
        suffix, script = ("scpi", scpi_script) if bench.needs_equal_steps else ("tsp", tsp_script)
        for name, run in runs.items() if bench.instrument else ():
            made[f"{name}.{suffix}"] = script(bench, run, etching.title, f"{name} run")
        return made

    totals = {
        "step_count": Readout(len(steps), "Steps"),
        "total_time_s": _etch_time(steps),
        "charge_c": Readout(steps.charge_c(area), "Charge", "C"),
    }
    takes = f"{counted(len(steps), 'step')} and {totals['total_time_s']}"
    caveat = ", in a process that is only illustrative" * bench.process.illustrative
    return Presentation(
        data={**values_of(totals), "etched_depth_um": depth_um},
        headline=totals,
        outcome=f"Its recipe takes {takes}{caveat}.",
        tables=tables,
        files=files,
        sections=lambda: [recipe_section(bench, steps, depth_um)],
    )


def _etch_time(steps: Steps) -> Readout:
    return Readout(steps.edges_s[-1], "Etch time", "s", 4, text=duration(steps.edges_s[-1]))


def present_replay(replayed: Replayed) -> Presentation:
    film, reference_nm = replayed.film, replayed.film.family.reference_nm
    facts = {
        **size_headline(len(film.index), film.depth_um),
        "total_time_s": _etch_time(replayed.steps),
        **reference_headline(reference_nm),
    }
    charts = [profile_chart(film.index, film.thickness_nm, reference_nm), current_chart(replayed.steps)]
    return present_spectrum(replayed.spectrum) + Presentation(
        data=values_of(facts),
        outcome=f"The currents etch {counted(len(film.index), 'layer')}, {facts['depth_um']} deep.",
        headline=facts,
        notices=replayed.notices,
        tables=_profile_tables(film),
        sections=lambda: [Section("Film", charts)],
    )
