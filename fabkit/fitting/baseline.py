"""The smooth gain and offset between a sample's response and what was recorded: y = g(λ) R(λ) + o(λ).

Both are linear in their coefficients, so they are solved for at each evaluation, and a search sees only the
sample's own parameters (Golub and Pereyra's variable projection). A baseline that bends too freely takes the
place of broad fringes, and a stiff one leaves the lamp in the residuals. So each spectrum gets the one with
the least Bayesian information criterion.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import solve_triangular

from fabkit.core.arrays import Floats
from fabkit.fitting.uncertainty import is_white
from fabkit.spectra.prepare import MeasuredSpectrum

_MOST_GAIN_TERMS = 28
_POINTS_PER_TERM = 5
_TRIAL_GAIN_TERMS = 8
_SMOOTH_TERMS = 12
_LAMP_TERMS = 5  # the logarithm of a tungsten curve times a detector's response is close to a quartic
_DIMMEST = 1e-3  # of the lamp's peak
_NOISE_FLOOR = 3e-4  # of the signal: a closer fit than this earns no further terms
_MOST_NEGATIVE = 0.05  # of its mean: noise carries a gain this far below zero where the lamp is dark
_MOST_SIGNAL = 2.0  # times the highest value
_RIDGE = 1e-4  # keeps the gain finite where the response is as smooth as the offset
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

    def richer(self, points: int) -> "Baseline":
        """A form that includes this one, to see whether a fit hangs on the choice."""
        terms = self.gain_terms + (3 if self.has_glare else 0)
        form = replace(self, gain_terms=terms, has_glare=True)
        return form if form.terms <= points // _POINTS_PER_TERM else self

    def bases(self, wavelength_nm: Floats) -> tuple[Floats, Floats]:
        """The gain's functions and the dark level's, of shapes (wavelengths, terms)."""
        place = _place(wavelength_nm, self.span_nm)
        lamp = np.exp(legendre.legval(place, 0.0 if self.log_lamp is None else self.log_lamp).clip(max=1))
        gains = lamp[:, None] * legendre.legvander(place, self.gain_terms - 1)
        return gains, np.asarray(legendre.legvander(place, self.dark_terms - 1), float)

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
        ridge = _RIDGE**2 * np.mean(response**2) + 1e-100
        normal = lit.T @ lit + ridge * np.eye(lit.shape[1])
        weights = np.linalg.solve(normal, lit.T @ self.values)
        # Normal equations square the rounding error, which finite differences would then see.
        weights += np.linalg.solve(normal, lit.T @ (self.values - lit @ weights) - ridge * weights)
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
    trial, room = trial_baseline(measured), len(response) // _POINTS_PER_TERM
    fullest = (
        Baseline(
            trial.span_nm, min((room - dark) // (1 + has_glare), _MOST_GAIN_TERMS), lamp, dark, has_glare
        )
        for lamp, (dark, has_glare) in product((None, _log_lamp(measured, response)), _OFFSETS)
    )
    bests = (_best_length(form, measured, response) for form in fullest if form.gain_terms > 0)
    return min(filter(None, bests), key=lambda pair: pair[0], default=(0, trial))[1]


def _best_length(
    full: Baseline, measured: MeasuredSpectrum, response: Floats
) -> tuple[float, Baseline] | None:
    """Of the forms that `full` gives when cut short, the best whose gain is positive, and its information.

    Where the model is imperfect, more terms always help, until they imitate the fringes. So a form with
    about as many terms as the response has turns must leave white noise.
    """
    gains, darks = full.bases(measured.wavelength_nm)
    step, values = 1 + full.has_glare, measured.values
    lit = np.stack([gains * response[:, None], gains][:step], axis=2).reshape(len(values), -1)
    # One triangular factor holds the fits of all the shorter series, and its last column their residuals.
    columns = np.column_stack([darks, lit, values])
    factor = np.asarray(np.linalg.qr(columns, mode="r"))
    squares = np.cumsum(factor[::-1, -1] ** 2)[::-1]
    fewest = 1 if full.log_lamp is None else _LAMP_TERMS
    forms = (replace(full, gain_terms=count) for count in range(fewest, full.gain_terms + 1))
    scored = [(information(values, squares[form.terms], form.terms), form) for form in forms]
    turns = int(np.count_nonzero(np.diff(np.diff(response) > 0)))
    smooth = max(_SMOOTH_TERMS // step, turns)
    for rank, (score, form) in enumerate(sorted(scored, key=lambda pair: pair[0])):
        if rank > 2 and form.gain_terms > smooth:
            continue
        square = factor[: form.terms, : form.terms] + 1e-14 * np.eye(form.terms)
        weights = solve_triangular(square, factor[: form.terms, -1], check_finite=False)
        gain = gains[:, : form.gain_terms] @ weights[form.dark_terms :: step]
        is_fair = form.gain_terms <= smooth or is_white(values - columns[:, : form.terms] @ weights)
        # At a spectrum's end, a huge gain and as negative a glare can cancel.
        is_bounded = not full.has_glare or (gain * response).max() < _MOST_SIGNAL * values.max()
        if is_fair and is_bounded and gain.min() > -_MOST_NEGATIVE * gain.mean():
            return score, form
    return None


def without_lamp(measured: MeasuredSpectrum) -> Floats:
    """The spectrum less a curve as smooth as a lamp's."""
    trial = trial_baseline(measured).of(measured)
    return _shaped_like(measured, measured.values - trial.features).of(measured).features


def unexplained(form: Baseline, measured: MeasuredSpectrum) -> float:
    """The RMS that is left with no sample: by this baseline, or by a stiff one if that does better."""
    features = (
        form.of(measured).features,
        trial_baseline(measured).of(measured).features,
        without_lamp(measured),
    )
    return float(np.std(features, axis=1).min())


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
