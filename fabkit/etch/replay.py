"""From currents in time to the film that they leave."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.core.errors import Notice
from fabkit.etch.calibration import Calibration
from fabkit.etch.limits import film_notices, layer_label
from fabkit.etch.steps import Steps, cut, edges, middles
from fabkit.films.graded import GradedFilm
from fabkit.films.spectrum import FilmSpectrum, check_media, check_work, light_of, solve_spectrum
from fabkit.spec.documents import validate
from fabkit.spec.light import Spectrum
from fabkit.spec.stack import StackSpec

_LEVEL_PER_SLICE = 1e-4  # a long step under drift is a gradient, which slices this fine stand for
_MOST_SLICES = 5000

_PER_FRINGE = 8
_SPACINGS_NM = 1.0, 0.5, 0.2, 0.1, 0.05
_MOST_POINTS = 20_000


def slice_nm(calibration: Calibration, depth_nm: float) -> float:
    """The depth over which a constant current's film counts as uniform."""
    drift = abs(calibration.drift.level_per_nm)
    return max(_LEVEL_PER_SLICE / drift, depth_nm / _MOST_SLICES) if drift else np.inf


def slices(calibration: Calibration, steps: Steps) -> tuple[Floats, Floats, Ints]:
    """The level and thickness of each slice of the film, and the etching step that made it.

    The currents must lie within the calibration.
    """
    etching = steps.etching
    thickness = calibration.thickness_nm(etching.current, etching.duration_s)
    thickness, step = cut(thickness, slice_nm(calibration, thickness.sum()))
    return calibration.level(etching.current[step], middles(thickness)), thickness, step


def replay(calibration: Calibration, steps: Steps) -> GradedFilm:
    """The finished film. Breaks and lift-off add nothing to it."""
    level, thickness, _ = slices(calibration, steps)
    return GradedFilm(calibration.family, calibration.index_of(level), thickness)


@dataclass(frozen=True, eq=False)
class Replayed:
    steps: Steps
    film: GradedFilm
    spectrum: FilmSpectrum
    notices: Sequence[Notice]

    @property
    def layer_steps(self) -> Steps:
        return _joined(self.steps)


def replay_light(calibration: Calibration, steps: Steps, band: tuple[float, float], widen: bool) -> Spectrum:
    """Wavelengths that resolve the film over `band` in nm; with `widen`, out to its own stop band."""
    film = replay(calibration, _joined(steps))
    if widen:
        band = band[0], max(band[1], 100 * np.ceil(0.015 * _strongest_nm(film)))
    spacing = _spacing_nm(film, *band)
    points = {"start": band[0], "stop": band[1], "points": max(round((band[1] - band[0]) / spacing), 400) + 1}
    return validate(Spectrum, {"wavelength_nm": points})


def replay_steps(spec: StackSpec, calibration: Calibration, steps: Steps) -> Replayed:
    """Between the spec's media, and in its light."""
    joined, light = _joined(steps), spec.spectrum
    film = replay(calibration, joined)
    check_media(spec, light_of(light)[0])
    check_work(light, len(film.blurred.index))
    spectrum = solve_spectrum(spec, light, lambda wavelength_nm: [film.layers(wavelength_nm)])
    notices = _faults(calibration, joined) + calibration.host_notices(light_of(light)[0])
    return Replayed(steps, film, spectrum, notices)


def _joined(steps: Steps) -> Steps:
    """The etching steps, with each run of one current as one layer."""
    etching = steps.etching
    starts = np.flatnonzero(np.diff(etching.current, prepend=np.nan) != 0)
    return replace(etching.pick(starts), duration_s=np.add.reduceat(etching.duration_s, starts))


def _faults(calibration: Calibration, etching: Steps) -> list[Notice]:
    level, thickness, _ = slices(calibration, etching)
    notices = list(film_notices(calibration, level, thickness, layer_label))
    low, high = calibration.process.current_range
    outside = np.flatnonzero((etching.current < 0.99 * low) | (etching.current > 1.01 * high))
    if len(outside):
        message = (
            f"{etching.current[outside[0]]:.6g} mA/cm² is outside the process's range of {low:g} to "
            f"{high:g}, though inside its calibration. Keep to that range, or widen it."
        )
        notices.append(Notice("current-out-of-range", message, unfit=True))
    return notices


def _strongest_nm(film: GradedFilm) -> float:
    """The wavelength that the profile's strongest period reflects, or 0 if it is not periodic."""
    path = edges(film.index * film.thickness_nm)
    samples = np.linspace(0, path[-1], 2**16, endpoint=False)
    profile = film.index[np.searchsorted(path, samples, "right") - 1]
    periods = int(np.abs(np.fft.rfft(profile - profile.mean())).argmax())
    return min(2 * path[-1] / periods, 3000) if periods >= 3 else 0.0


def _spacing_nm(film: GradedFilm, short_nm: float, long_nm: float) -> float:
    """A round spacing that resolves the closest fringes, λ²/2L apart."""
    needed = short_nm**2 / (2 * film.index @ film.thickness_nm) / _PER_FRINGE
    spacing = next((each for each in _SPACINGS_NM if each <= needed), _SPACINGS_NM[-1])
    return max(spacing, (long_nm - short_nm) / _MOST_POINTS)
