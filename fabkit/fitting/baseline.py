"""The smooth gain and offset between a sample's response and the recorded signal: y = g(λ) R(λ) + o(λ).

Together they are called the baseline. It accounts for an unknown lamp spectrum, the detector's dark level,
and glare, which is lamp light that reaches the detector without meeting the sample.

Both functions are linear in their coefficients, so they are solved for at each evaluation, and a search sees
only the sample's own parameters (Golub and Pereyra's variable projection). A baseline that is too flexible
absorbs the sample's broad interference fringes, and one that is too stiff leaves the lamp's shape in the
residuals. A *form* is a choice of the basis functions and of their number. Each spectrum gets the form with
the lowest Bayesian information criterion (BIC).
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import solve_triangular

from fabkit.core.arrays import Floats
from fabkit.fitting.uncertainty import is_white
from fabkit.spectra.prepare import MeasuredSpectrum

_MAX_GAIN_TERMS = 28
"""The most terms in the gain. This heuristic cap allows for a structured lamp, and bounds the cost."""
_POINTS_PER_TERM = 5
"""The fewest measured points per baseline term, a rule of thumb against overfitting a sparse spectrum."""
_TRIAL_GAIN_TERMS = 8
"""The terms in the gain while the sample is still unknown. It is a compromise: fewer do not follow a lamp,
and more absorb the broad fringes that guide the search.
"""
_SMOOTH_TERMS = 12
"""A gain of up to this many terms, or half as many with glare, is taken to be too smooth to imitate fringes.
The limit is a heuristic. See `_best_truncation`.
"""
_LAMP_TERMS = 5
"""The terms in the logarithm of the lamp's envelope. For a tungsten lamp times a detector's response, that
logarithm is close to a quartic.
"""
_MIN_LAMP_LEVEL = 1e-3
"""The floor on the lamp's level, as a fraction of its peak. It keeps the logarithm finite."""
_NOISE_FLOOR = 3e-4
"""The minimum relative noise that the BIC assumes, so that a nearly noiseless spectrum does not favour ever
more terms. It is set below the noise of a typical spectrometer.
"""
_MAX_NEGATIVE_GAIN = 0.05
"""How far a gain may fall below zero, as a fraction of its mean. This heuristic margin admits what noise does
where the lamp is dark, but not a gain that inverts the fringes.
"""
_MAX_SIGNAL_RATIO = 2.0
"""With glare, gain × response may be at most this many times the highest measured value. The loose bound only
has to exclude a huge gain that is cancelled by a negative glare.
"""
_RIDGE = 1e-4
"""The relative size of the Tikhonov regularisation, which keeps the gain finite where the response is as
smooth as the offset. Being squared, it is too small to bias a gain that the data determine.
"""
_OFFSET_FORMS = (1, False), (3, False), (1, True)
"""The pairs (`dark_terms`, `has_glare`) to try: a constant, a quadratic, and a constant with glare."""


@dataclass(frozen=True, eq=False)
class Baseline:
    """The form of a gain and an offset, in Legendre polynomials of ln λ over `span_nm`."""

    span_nm: tuple[float, float]
    gain_terms: int
    log_lamp: Floats | None = None
    """The Legendre coefficients of the logarithm of an envelope that multiplies the gain, if it has one."""
    dark_terms: int = 1
    """The number of terms in the polynomial for the detector's dark level."""
    has_glare: bool = False
    """Whether the offset also has a part with the same form as the gain."""

    @property
    def terms(self) -> int:
        """The total number of linear coefficients."""
        return self.gain_terms * (1 + self.has_glare) + self.dark_terms

    def extended(self, points: int) -> "Baseline":
        """Return a more flexible form that includes this one, to test whether a fit depends on the choice.

        It adds glare, or three gain terms if there is glare already. The form is unchanged if a spectrum of
        so many `points` cannot support more terms.
        """
        terms = self.gain_terms + (3 if self.has_glare else 0)
        form = replace(self, gain_terms=terms, has_glare=True)
        return form if form.terms <= points // _POINTS_PER_TERM else self

    def bases(self, wavelength_nm: Floats) -> tuple[Floats, Floats]:
        """Return the basis functions of the gain and the dark level, each of shape (wavelengths, terms)."""
        x = _legendre_coordinate(wavelength_nm, self.span_nm)
        lamp = np.exp(legendre.legval(x, 0.0 if self.log_lamp is None else self.log_lamp).clip(max=1))
        gains = lamp[:, None] * legendre.legvander(x, self.gain_terms - 1)
        return gains, np.asarray(legendre.legvander(x, self.dark_terms - 1), float)

    def space(self, measured: MeasuredSpectrum) -> "BaselineSpace":
        """Return orthonormal bases of this form at the wavelengths of a measured spectrum."""
        gains, offsets = self.bases(_abscissa(measured))
        if self.has_glare:
            offsets = np.hstack([offsets, gains])
        return BaselineSpace(measured.values, np.linalg.qr(gains)[0], np.linalg.qr(offsets)[0])


@dataclass(frozen=True, eq=False)
class BaselineSpace:
    """A spectrum's values, with orthonormal bases of shape (points, terms) for its gain and its offset."""

    values: Floats
    gains: Floats
    offsets: Floats

    def fit(self, response: Floats) -> tuple[Floats, Floats]:
        """Return the least-squares gain and offset at each wavelength, given the sample's R or T.

        The gain is clipped at zero, since a negative one would invert the fringes.
        """
        design = self.gains * response[:, None]
        design -= self.offsets @ (self.offsets.T @ design)
        ridge = _RIDGE**2 * np.mean(response**2) + 1e-100
        normal = design.T @ design + ridge * np.eye(design.shape[1])
        weights = np.linalg.solve(normal, design.T @ self.values)
        # One step of iterative refinement: the normal equations square the condition number, and finite
        # differences would see the resulting rounding error.
        weights += np.linalg.solve(normal, design.T @ (self.values - design @ weights) - ridge * weights)
        gain = np.maximum(self.gains @ weights, 0)
        return gain, self.offsets @ (self.offsets.T @ (self.values - gain * response))

    def signal(self, response: Floats) -> Floats:
        """Return gain × response + offset, with the best gain and offset."""
        gain, offset = self.fit(response)
        return gain * response + offset

    @property
    def detrended(self) -> Floats:
        """The measured values minus the closest curve that the baseline can make without a sample."""
        smooth = np.hstack([self.gains, self.offsets])
        return np.asarray(self.values - smooth @ np.linalg.lstsq(smooth, self.values)[0])


def trial_baseline(measured: MeasuredSpectrum) -> Baseline:
    """Return a form that follows most lamps roughly, for use while the sample is still unknown."""
    span_nm = float(_abscissa(measured)[0]), float(_abscissa(measured)[-1])
    return Baseline(span_nm, int(np.clip(len(measured.values) // _POINTS_PER_TERM - 1, 1, _TRIAL_GAIN_TERMS)))


def best_baseline(measured: MeasuredSpectrum, response: Floats) -> Baseline:
    """Return the admissible form with the lowest BIC, given the sample's R or T; or else the trial form."""
    trial, max_terms = trial_baseline(measured), len(response) // _POINTS_PER_TERM
    candidates = []
    for lamp, (dark_terms, has_glare) in product((None, _log_lamp(measured, response)), _OFFSET_FORMS):
        gain_terms = min((max_terms - dark_terms) // (1 + has_glare), _MAX_GAIN_TERMS)
        if gain_terms > 0:
            full = Baseline(trial.span_nm, gain_terms, lamp, dark_terms, has_glare)
            candidates.append(_best_truncation(full, measured, response))
    return min(filter(None, candidates), key=lambda pair: pair[0], default=(0, trial))[1]


def _best_truncation(
    full: Baseline, measured: MeasuredSpectrum, response: Floats
) -> tuple[float, Baseline] | None:
    """Return the BIC and the form of the best admissible truncation of `full`, or None if there is none.

    A form is admissible if its gain is essentially positive and bounded, and it does not imitate the fringes.
    If the model is imperfect, more terms always lower the residuals, until they do imitate them. A form with
    more terms than both `_SMOOTH_TERMS` and the number of extrema in the response must therefore leave white
    noise, and is considered only if it is among the best three.
    """
    gains, darks = full.bases(_abscissa(measured))
    stride, values = 1 + full.has_glare, measured.values
    gain_columns = np.stack([gains * response[:, None], gains][:stride], axis=2).reshape(len(values), -1)
    # One QR factorisation gives the fits of all the truncations, and its last column their residuals.
    columns = np.column_stack([darks, gain_columns, values])
    factor = np.asarray(np.linalg.qr(columns, mode="r"))
    squares = np.cumsum(factor[::-1, -1] ** 2)[::-1]
    min_terms = 1 if full.log_lamp is None else _LAMP_TERMS
    forms = (replace(full, gain_terms=count) for count in range(min_terms, full.gain_terms + 1))
    scored = [(bayesian_criterion(values, squares[form.terms], form.terms), form) for form in forms]
    extrema = int(np.count_nonzero(np.diff(np.diff(response) > 0)))
    smooth_terms = max(_SMOOTH_TERMS // stride, extrema)
    for rank, (score, form) in enumerate(sorted(scored, key=lambda pair: pair[0])):
        if rank > 2 and form.gain_terms > smooth_terms:
            continue
        triangle = factor[: form.terms, : form.terms] + 1e-14 * np.eye(form.terms)
        weights = solve_triangular(triangle, factor[: form.terms, -1], check_finite=False)
        gain = gains[:, : form.gain_terms] @ weights[form.dark_terms :: stride]
        is_smooth = form.gain_terms <= smooth_terms
        spares_fringes = is_smooth or is_white(values - columns[:, : form.terms] @ weights)
        # At the end of a spectrum, a huge gain and an equally large negative glare can cancel.
        is_bounded = not full.has_glare or (gain * response).max() < _MAX_SIGNAL_RATIO * values.max()
        if spares_fringes and is_bounded and gain.min() > -_MAX_NEGATIVE_GAIN * gain.mean():
            return score, form
    return None


def subtract_lamp(measured: MeasuredSpectrum) -> Floats:
    """Return the measured values minus a smooth curve with the shape of a lamp's spectrum."""
    trial = trial_baseline(measured).space(measured)
    return _lamp_baseline(measured, measured.values - trial.detrended).space(measured).detrended


def detrended_rms(form: Baseline, measured: MeasuredSpectrum) -> float:
    """Return the RMS residual of a spectrum after fitting a baseline alone, without a sample.

    This is the lowest of the values for `form`, for the trial form and for a lamp-shaped curve.
    """
    remainders = [fitted.space(measured).detrended for fitted in (form, trial_baseline(measured))]
    return float(np.std([*remainders, subtract_lamp(measured)], axis=1).min())


def bayesian_criterion(values: Floats, sum_of_squares: float, terms: int) -> float:
    """Return Schwarz's criterion (BIC), N ln S + k ln N, for N values fitted with k terms.

    S is the sum of squared residuals, plus that of the noise floor.
    """
    points = len(values)
    floor = _NOISE_FLOOR**2 * (values @ values)
    return float(points * np.log(sum_of_squares + floor) + terms * np.log(points))


def _log_lamp(measured: MeasuredSpectrum, response: Floats) -> Floats | None:
    """Return `Baseline.log_lamp`, from three rounds of fitting the gain and then its envelope."""
    form = trial_baseline(measured)
    for _ in range(3):
        form = _lamp_baseline(measured, form.space(measured).fit(response)[0])
    return form.log_lamp


def _lamp_baseline(measured: MeasuredSpectrum, intensity: Floats) -> Baseline:
    """Return a stiff baseline whose envelope is a polynomial fit to the logarithm of `intensity`.

    The fit is weighted by the intensity, so that the dim, noisy parts count for little.
    """
    trial = trial_baseline(measured)
    basis = legendre.legvander(_legendre_coordinate(_abscissa(measured), trial.span_nm), _LAMP_TERMS - 1)
    level = np.maximum(intensity / max(intensity.max(), 1e-300), _MIN_LAMP_LEVEL)
    log_lamp = np.linalg.lstsq(basis * level[:, None], np.log(level) * level)[0]
    return Baseline(trial.span_nm, min(trial.gain_terms, _LAMP_TERMS), log_lamp)


def _abscissa(measured: MeasuredSpectrum) -> Floats:
    """Return the wavelengths, or an angle scan's angles plus 360°, whose logarithm is then nearly linear."""
    return measured.wavelength_nm if measured.angle_deg is None else measured.angle_deg + 360


def _legendre_coordinate(wavelength_nm: Floats, span_nm: tuple[float, float]) -> Floats:
    """Return ln λ, scaled to run from −1 to 1 over `span_nm`."""
    return np.asarray(2 * np.log(wavelength_nm / span_nm[0]) / np.log(span_nm[1] / span_nm[0]) - 1)
