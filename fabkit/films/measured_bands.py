"""Pairing each reflection band of a film with the same band in a measured spectrum.

A band is a peak of R, or of 1 − T, that remains after averaging over one period of the film's Fabry–Pérot
fringes. That average removes the fringes and a mirror's side lobes, whereas no band can be narrower than
about one period. The simulated and the measured curve are analysed alike, so that any bias cancels.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import linear_sum_assignment

from fabkit.core.arrays import Floats
from fabkit.films.sample import FilmSample
from fabkit.fitting.comparison import BandPair, Comparison, MainBand
from fabkit.solvers.tmm.structure import optical_path_nm
from fabkit.spec.base import sample_values
from fabkit.spec.reflector import Target

_MIN_PROMINENCE = 0.25
"""The least prominence of a band that is reported, as a fraction of the range of the averaged curve. Peaks
with half of this take part in the pairing, so that a weakened band still finds its partner.
"""
_MIN_HEIGHT = 0.05
"""The same limit in R or T. Lower peaks are what the average leaves of the fringes."""
_SIDE_LOBE_DISTANCE, _SIDE_LOBE_WIDTH = 1.5, 1 / 3
"""A lower and much narrower peak near a band is its side lobe. Both limits are in units of the band's width.

The side lobes of a mirror have fallen to R = 0.11 at that distance from its centre.
"""
_SAME_ANGLE_DEG = 1.0
"""A target applies to a spectrum whose angle of incidence is this close to its own."""
_PATH_NODES = 200
"""The number of wavelengths between which the film's optical path is interpolated."""
_MIN_FRINGES = 3
"""A range with fewer fringes than this is too short to tell a band from a fringe."""
_MAX_SHIFT = 0.35
"""The largest common shift in ln λ that is tried, a little more than the fit of an etch allows."""
_TYPICAL_SHIFT, _SHIFT_SPREAD = 0.12, 0.05
"""The typical common shift in ln λ, and how far one band's shift differs from it because of drift."""
_TYPICAL_WIDENING, _TYPICAL_GROWTH = 1.5, 1.0
"""The typical changes in the logarithms of a band's width and height. Drift can treble the width."""
_UNPAIRED_COST = 6.0
"""The cost of leaving a band unpaired, in the units of χ². It corresponds to 2.4 typical differences."""


@dataclass(frozen=True)
class _Peak:
    """A candidate band. It `is_reportable` if it is prominent and lies wholly within the measured range."""

    band: MainBand
    is_reportable: bool


def pair_bands(sample: FilmSample, comparison: Comparison, targets: Sequence[Target] = ()) -> list[BandPair]:
    """Return a pair for each band of the simulated spectra, except where an unknown lamp distorts them.

    If the design's `targets` ask for lines at a spectrum's angle, and bands lie there, then the other bands
    are reflections outside the target, and are left out.
    """
    pairs = []
    for number, observation in enumerate(comparison.observations):
        measured, setup = observation.measurement, observation.setup
        wavelength_nm = measured.wavelength_nm
        order = _interference_order(sample.immersed(setup.medium, setup.ambient), wavelength_nm)
        if observation.baseline or np.ptp(order) < _MIN_FRINGES:
            continue
        expected, observed = (
            _find_peaks(wavelength_nm, order, curve if measured.quantity == "R" else 1 - curve)
            for curve in (comparison.simulated[number], measured.values)
        )
        partners = match_bands([one.band for one in expected], [one.band for one in observed])
        lines_nm = [
            line
            for target in targets
            if target.lines_nm is not None
            and abs(abs(target.angle_deg) - abs(setup.angle_deg)) <= _SAME_ANGLE_DEG
            for line in sample_values(target.lines_nm).tolist()
        ]
        found = [
            BandPair(number, peak.band, partner, _target_nm(peak.band, lines_nm))
            for peak, partner in zip(expected, partners, strict=True)
        ]
        kept = [pair for pair in found if pair.target_nm] or [
            pair for pair, peak in zip(found, expected, strict=True) if peak.is_reportable
        ]
        if len(kept) == 1:  # a single band is measured as the main band is, so that the two agree
            main = comparison.differences[number].with_paired_bands(kept)
            if (
                main.simulated_band
                and main.measured_band
                and kept[0].simulated.contains(main.simulated_band.center_nm)
            ):
                kept = [replace(kept[0], simulated=main.simulated_band, measured=main.measured_band)]
        pairs += kept
    return pairs


def match_bands(expected: Sequence[MainBand], observed: Sequence[MainBand]) -> list[MainBand | None]:
    """Return the observed partner of each expected band, or None. Both lists ascend in wavelength.

    An error of the etch scales all wavelengths by nearly one factor. For each trial factor, an optimal
    assignment minimises the scatter about it together with the changes of width and height, and the best
    trial wins. The pairs keep their order in wavelength.
    """
    if not (expected and observed):
        return [None] * len(expected)
    before, after = (np.log([astuple(band) for band in bands]).T for bands in (expected, observed))
    shift, widening, growth = after[:, None, :] - before[:, :, None]
    mismatch = (widening / _TYPICAL_WIDENING) ** 2 + (growth / _TYPICAL_GROWTH) ** 2 - _UNPAIRED_COST

    def assignment(common: float) -> tuple[float, dict[int, int]]:
        cost = np.minimum(((shift - common) / _SHIFT_SPREAD) ** 2 + mismatch, 0)
        rows, columns = linear_sum_assignment(cost)
        is_paired = cost[rows, columns] < 0
        pairs = dict(zip(rows[is_paired].tolist(), sorted(columns[is_paired].tolist()), strict=True))
        # The penalty on the common shift saturates, so that even a single band is paired at any shift.
        return cost[rows, columns].sum() + 2 * np.log1p((common / _TYPICAL_SHIFT) ** 2), pairs

    _, partners = min(map(assignment, np.linspace(-_MAX_SHIFT, _MAX_SHIFT, 141)), key=lambda trial: trial[0])
    return [observed[partners[row]] if row in partners else None for row in range(len(expected))]


def _interference_order(film: FilmSample, wavelength_nm: Floats) -> Floats:
    """Return −2nL/λ at each wavelength, made to ascend even where the dispersion is anomalous."""
    nodes_nm = np.geomspace(wavelength_nm[0], wavelength_nm[-1], _PATH_NODES).clip(*wavelength_nm[[0, -1]])
    path_nm = np.interp(wavelength_nm, nodes_nm, optical_path_nm(film.parts(nodes_nm), _PATH_NODES))
    return np.maximum.accumulate(-2 * path_nm / wavelength_nm)


def _target_nm(band: MainBand, lines_nm: Sequence[float]) -> float | None:
    """Return the line that lies nearest to a band's centre, if that is within the band's full width of it."""
    near = (line for line in lines_nm if abs(line - band.center_nm) < band.width_nm)
    return min(near, key=lambda line: abs(line - band.center_nm), default=None)


def _find_peaks(wavelength_nm: Floats, order: Floats, curve: Floats) -> list[_Peak]:
    """Return the candidate bands of a curve, given the ascending interference order at each wavelength.

    A band's edges are where the averaged curve crosses half of its prominence, and its height is that of the
    curve itself. Peaks whose extents overlap, such as the halves of a microcavity's band, are one band.
    """
    from scipy.signal import find_peaks  # It is slow to import.

    from fabkit.spectra.peaks import center_and_width, half_height_crossings

    integral = cumulative_trapezoid(curve, order, initial=0)
    start, stop = ((order + half).clip(order[0], order[-1]) for half in (-0.5, 0.5))
    smooth = (np.interp(stop, order, integral) - np.interp(start, order, integral)) / (stop - start)
    threshold = max(_MIN_PROMINENCE * np.ptp(smooth), _MIN_HEIGHT)
    # With the padding, a band that runs off the range is found too, and so cannot be taken for another.
    padded = np.pad(smooth, 1, "minimum")
    tips, properties = find_peaks(padded, prominence=threshold / 2)
    extents: list[list[float]] = []
    for left, right, prominence in sorted(
        zip(*half_height_crossings(padded, tips) - 1, properties["prominences"], strict=True)
    ):
        if extents and left <= extents[-1][1]:
            extents[-1][1:] = np.maximum(extents[-1][1:], (right, prominence))
        else:
            extents.append([left, right, prominence])
    peaks = []
    for left, right, prominence in extents:
        center_nm, width_nm = center_and_width(wavelength_nm, np.array([left, right]))
        height = float(curve[max(int(left), 0) : int(right) + 2].max())
        is_reportable = prominence >= threshold and left > 0 and right < len(curve) - 1
        if width_nm > 0 and height > 0:
            peaks.append(_Peak(MainBand(center_nm, width_nm, height), is_reportable))
    return [peak for peak in peaks if not any(_is_side_lobe(peak.band, other.band) for other in peaks)]


def _is_side_lobe(peak: MainBand, band: MainBand) -> bool:
    is_near = abs(peak.center_nm - band.center_nm) < _SIDE_LOBE_DISTANCE * band.width_nm
    return is_near and peak.width_nm < _SIDE_LOBE_WIDTH * band.width_nm and peak.height < band.height
