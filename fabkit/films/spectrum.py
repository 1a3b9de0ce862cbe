"""The spectrum that stacks and reflectors both report."""

from collections.abc import Iterable, Sequence

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.columns import Columns
from fabkit.core.errors import InputError, Notice
from fabkit.core.progress import progress
from fabkit.films.optics import Parts, ambient_index, film_response
from fabkit.films.report import spectrum_blocks
from fabkit.materials.indices import index_of, tables_in
from fabkit.report.blocks import Section, Series
from fabkit.report.outcome import Outcome
from fabkit.solvers.tmm.structure import Incoherent, Response
from fabkit.spec.base import sample_values
from fabkit.spec.light import FilmSpec, Spectrum
from fabkit.spec.material import Material

MAX_CROSSINGS = 2e11
"""Layers × wavelengths × angles × polarisations: some minutes of work."""


def light_of(spectrum: Spectrum) -> tuple[Floats, Floats]:
    """The wavelengths and the angles."""
    return sample_values(spectrum.wavelength_nm), sample_values(spectrum.angle_deg)


def check_media(spec: FilmSpec, wavelength_nm: Floats) -> None:
    for key in ("ambient", "substrate"):
        try:
            index_of(getattr(spec, key), wavelength_nm)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    ambient_index(spec.ambient, wavelength_nm)


def check_work(spectrum: Spectrum, layers: int) -> None:
    wavelengths, angles = light_of(spectrum)
    crossings = layers * len(wavelengths) * len(angles) * len(spectrum.polarization)
    if crossings > MAX_CROSSINGS:
        raise InputError(
            f"spectrum: layers × wavelengths × angles × polarisations is {crossings:.2g}, over the limit of "
            f"{MAX_CROSSINGS:.0g}. Use fewer points, or repeat groups."
        )


def table_notices(materials: Iterable[Material]) -> list[Notice]:
    """What was inferred in reading users' n,k files."""
    tables = (table for material in materials for table in tables_in(material))
    return list(dict.fromkeys(notice for table in tables for notice in table.notices))


def spectrum_outcome(
    spec: FilmSpec, spectrum: Spectrum, parts: Parts, beside: Sequence[Series] = (), table_rows: int = 1000
) -> Outcome:
    """spectrum.csv and its plots for a film between the spec's media. `beside` is drawn with R."""
    wavelengths, angles = light_of(spectrum)
    responses: dict[str, Response] = {}
    wanted = dict.fromkeys((*spectrum.polarization, *("sp" if spectrum.amplitudes else ())))
    with progress("Computing the spectrum", len(wanted)) as update:
        for light in wanted:
            responses[light] = film_response(spec, parts, wavelengths, angles, light, table_rows)
            update(len(responses), "")
    shown: dict[str, Response] = {light: responses[light] for light in spectrum.polarization}
    tables = {
        "spectrum": _table(wavelengths, angles, {light: {"R": r.R, "T": r.T} for light, r in shown.items()})
    }
    if spectrum.amplitudes:
        tables["amplitudes"] = _table(
            wavelengths, angles, {light: _amplitudes(responses[light]) for light in "sp"}
        )
    reflected = tables["spectrum"]["R"]
    top = int(np.argmax(reflected))
    return Outcome(
        headline={
            "R_max": reflected[top],
            "R_max_at_nm": tables["spectrum"]["wavelength_nm"][top],
            "R_mean": float(np.mean(reflected)),
        },
        notices=[
            *table_notices([spec.ambient, spec.substrate]),
            *_gain(wavelengths, parts, responses.values()),
        ],
        tables=tables,
        sections=lambda: [Section("Spectrum", spectrum_blocks(wavelengths, angles, shown, beside))],
    )


def _gain(wavelength_nm: Floats, parts: Parts, responses: Iterable[Response]) -> list[Notice]:
    """No passive film gives back more light than it gets; where the numbers do, say why."""
    excess = np.max([-solved.A.min(axis=0) for solved in responses], axis=0)
    if excess.max() <= 1e-6:
        return []
    worst = wavelength_nm[[excess.argmax()]]
    if excess.max() > 1e-4 and any(isinstance(part, Incoherent) for part in parts(worst)):
        raise InputError(
            f"layers: R + T would exceed 1 at {worst[0]:g} nm. A layer with coherent = false is so thin and "
            "lossy, or so far past its critical angle, that it has no fringes to average. Make it coherent."
        )
    message = (
        f"R + T exceeds 1 by {excess.max():.1g} at {worst[0]:.9g} nm, and R and T are that uncertain there: "
        "a resonance is too narrow for double precision, or an incoherent layer is too thin."
    )
    return [Notice("energy-not-conserved", message)]


def _amplitudes(solved: Response) -> dict[str, Floats]:
    columns = {"A": solved.A}
    for name, amplitude in (("r", solved.r), ("t", solved.t)):
        values = np.full(solved.R.shape, complex(np.nan, np.nan)) if amplitude is None else amplitude
        columns |= {f"{name}_real": values.real, f"{name}_imag": values.imag}
    return columns


def _table(wavelength_nm: Floats, angle_deg: Floats, values: dict[str, dict[str, Floats]]) -> Columns:
    """One spectrum after another: by polarisation, and within it by angle."""
    lights, names = list(values), next(iter(values.values()))
    return {
        "wavelength_nm": np.tile(wavelength_nm, len(lights) * len(angle_deg)),
        "angle_deg": np.tile(angle_deg.repeat(len(wavelength_nm)), len(lights)),
        "polarization": np.array(lights, object).repeat(len(angle_deg) * len(wavelength_nm)),
        **{name: np.concatenate([values[light][name].ravel() for light in lights]) for name in names},
    }
