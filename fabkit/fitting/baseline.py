"""The smooth gain and offset between a sample's response and what was recorded: y = g(λ) R(λ) + o(λ).

Both are linear in their coefficients, so they are solved for at each evaluation, and a search sees only the
sample's own parameters (Golub and Pereyra's variable projection). A baseline that bends too freely takes the
place of broad fringes, and a stiff one leaves the lamp in the residuals. So each spectrum gets the one with
the least Bayesian information criterion.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.polynomial import legendre

from fabkit.core.arrays import Floats
from fabkit.spectra.prepare import MeasuredSpectrum

_MOST_GAIN_TERMS = 28
_POINTS_PER_TERM = 5
_TRIAL_GAIN_TERMS = 8
_LAMP_TERMS = 5  # the logarithm of a tungsten curve times a detector's response is close to a quartic
_DIMMEST = 1e-3  # of the lamp's peak
_NOISE_FLOOR = 3e-4  # of the signal: a closer fit than this earns no further terms
_RIDGE = 1e-7  # keeps the gain finite where the response is as smooth as the offset
_OFFSETS = (1, False), (3, False), (1, True)


@dataclass(frozen=True, eq=False)
class Baseline:
    """The form of a gain and an offset, in Legendre polynomials of ln λ over `span_nm`."""

    span_nm: tuple[float, float]
    gain_terms: int
    log_lamp: Floats | None = None
    """The gain is its polynomial times the exponential of this one."""
    dark_terms: int = 1
    """The offset is a polynomial, as a detector's dark level is."""
    has_glare: bool = False
    """Whether the offset also has a part with the gain's form: the lamp's light that misses the film."""

    @property
    def terms(self) -> int:
        return self.gain_terms * (1 + self.has_glare) + self.dark_terms

    def bases(self, wavelength_nm: Floats) -> tuple[Floats, Floats]:
        """The gain's functions and the dark level's, of shapes (wavelengths, terms)."""
        place = _place(wavelength_nm, self.span_nm)
        lamp = np.exp(legendre.legval(place, 0.0 if self.log_lamp is None else self.log_lamp).clip(max=1))
        gains = lamp[:, None] * legendre.legvander(place, self.gain_terms - 1)
        return gains, legendre.legvander(place, self.dark_terms - 1)

    def of(self, measured: MeasuredSpectrum) -> "BaselineSpace":
        gains, offsets = self.bases(measured.wavelength_nm)
        if self.has_glare:
            offsets = np.hstack([offsets, gains])
        return BaselineSpace(measured.values, np.linalg.qr(gains)[0], np.linalg.qr(offsets)[0])


@dataclass(frozen=True, eq=False)
class BaselineSpace:
    """A spectrum's values, with orthonormal functions for its gain and for its offset."""

    values: Floats
    gains: Floats
    offsets: Floats

    def split(self, response: Floats) -> tuple[Floats, Floats]:
        """The best gain and offset for this R or T. No gain is negative: that would turn the fringes over."""
        lit = self.gains * response[:, None]
        lit -= self.offsets @ (self.offsets.T @ lit)
        normal = lit.T @ lit + _RIDGE**2 * np.eye(lit.shape[1])
        weights = np.linalg.solve(normal, lit.T @ self.values)
        # Normal equations square the rounding error, which finite differences would then see.
        weights += np.linalg.solve(normal, lit.T @ (self.values - lit @ weights) - _RIDGE**2 * weights)
        gain = np.maximum(self.gains @ weights, 0)
        return gain, self.offsets @ (self.offsets.T @ (self.values - gain * response))

    def recorded(self, response: Floats) -> Floats:
        gain, offset = self.split(response)
        return gain * response + offset

    @property
    def features(self) -> Floats:
        """What the baseline cannot explain without a sample."""
        smooth = np.hstack([self.gains, self.offsets])
        return np.asarray(self.values - smooth @ np.linalg.lstsq(smooth, self.values)[0])


def trial_baseline(measured: MeasuredSpectrum) -> Baseline:
    """One that follows most lamps roughly, for a sample that is not known yet."""
    span_nm = float(measured.wavelength_nm[0]), float(measured.wavelength_nm[-1])
    return Baseline(span_nm, int(np.clip(len(measured.values) // _POINTS_PER_TERM - 1, 1, _TRIAL_GAIN_TERMS)))


def best_baseline(measured: MeasuredSpectrum, response: Floats) -> Baseline:
    """The form with the least `information`, if the sample's R or T is `response`."""
    trial, values, points = trial_baseline(measured), measured.values, len(response)
    scored = []
    for log_lamp, (dark_terms, has_glare) in product((None, _log_lamp(measured, response)), _OFFSETS):
        step = 1 + has_glare
        most = min((points // _POINTS_PER_TERM - dark_terms) // step, _MOST_GAIN_TERMS)
        least = 1 if log_lamp is None else _LAMP_TERMS
        if most < least:
            continue
        gains, darks = Baseline(trial.span_nm, most, log_lamp, dark_terms).bases(measured.wavelength_nm)
        lit = np.stack([gains * response[:, None], gains][:step], axis=2).reshape(points, -1)
        # The last column of one triangular factor holds the sums of squares of all the shorter series.
        shares = np.linalg.qr(np.column_stack([darks, lit, values]), mode="r")[:, -1]
        unexplained = np.cumsum(shares[::-1] ** 2)[::-1]
        for count in range(least, most + 1):
            form = Baseline(trial.span_nm, count, log_lamp, dark_terms, has_glare)
            scored.append((information(values, unexplained[form.terms], form.terms), form))
    return min(scored, key=lambda pair: pair[0], default=(0, trial))[1]


def without_lamp(measured: MeasuredSpectrum) -> Floats:
    """The spectrum less a curve as smooth as a lamp's."""
    trial = trial_baseline(measured).of(measured)
    return _shaped_like(measured, measured.values - trial.features).of(measured).features


def information(values: Floats, sum_of_squares: float, terms: int) -> float:
    """Schwarz's criterion, N ln S + k ln N, for a fit of N values with k terms."""
    points = len(values)
    return float(
        points * np.log(sum_of_squares + _NOISE_FLOOR**2 * (values @ values)) + terms * np.log(points)
    )


def _log_lamp(measured: MeasuredSpectrum, response: Floats) -> Floats | None:
    form = trial_baseline(measured)
    for _ in range(3):
        form = _shaped_like(measured, form.of(measured).split(response)[0])
    return form.log_lamp


def _shaped_like(measured: MeasuredSpectrum, light: Floats) -> Baseline:
    """A stiff baseline, whose lamp is a smooth curve through the logarithm of `light`."""
    trial = trial_baseline(measured)
    powers = legendre.legvander(_place(measured.wavelength_nm, trial.span_nm), _LAMP_TERMS - 1)
    share = np.maximum(light / max(light.max(), 1e-300), _DIMMEST)
    log_lamp = np.linalg.lstsq(powers * share[:, None], np.log(share) * share)[0]
    return Baseline(trial.span_nm, min(trial.gain_terms, _LAMP_TERMS), log_lamp)


def _place(wavelength_nm: Floats, span_nm: tuple[float, float]) -> Floats:
    """ln λ, scaled to run from −1 to 1."""
    return np.asarray(2 * np.log(wavelength_nm / span_nm[0]) / np.log(span_nm[1] / span_nm[0]) - 1)
