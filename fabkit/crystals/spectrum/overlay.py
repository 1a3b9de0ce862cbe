"""The simulated curves that are drawn over measured spectra from above.

They have the measured wavelengths, and more around each resonance that those are too sparse to show. The
added points pass through the same instrument response, and affect no residual.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.crystals.spectrum.solve import LatticeSample, points_around
from fabkit.fitting.comparison import Comparison
from fabkit.fitting.fit import Fit
from fabkit.fitting.model import Samples
from fabkit.spec.light import Polarization, Spectrum


def simulated_curves(
    samples: Samples, compared: Comparison | Fit, scales: Sequence[float] = ()
) -> list[tuple[Floats, Floats]]:
    """Return the wavelengths and the values of each simulated spectrum. `scales` are their fitted gains.

    If the average over the instrument response has not converged, no points are added: they would only
    resolve the error of that average.
    """
    curves = []
    for index, observation in enumerate(compared.observations):
        sample, setup = observation.immersed_sample(samples), observation.setup
        assert isinstance(sample, LatticeSample)
        wavelength_nm, values = observation.measurement.wavelength_nm, compared.simulated[index]
        light = Spectrum.model_construct(
            wavelength_nm=tuple(wavelength_nm[[0, -1]]),
            angle_deg=(setup.angle_deg,),
            azimuth_deg=setup.azimuth_deg,
            polarization=(cast(Polarization, setup.polarization),),
        )
        resonances = sample.resonances(light) if compared.converged else ()
        if len(added_nm := points_around(resonances, wavelength_nm, setup.resolution_nm)):
            added = replace(compared.quadratures[index], wavelength_nm=added_nm).simulate(sample)
            if baseline := compared.baselines[index]:
                gain, offset = (np.interp(added_nm, wavelength_nm, part) for part in baseline)
                added = gain * added + offset
            elif scales:
                added = scales[index] * added
            wavelength_nm, values = np.append(wavelength_nm, added_nm), np.append(values, added)
        wavelength_nm, ascending = np.unique(wavelength_nm, return_index=True)
        curves.append((wavelength_nm, values[ascending]))
    return curves


def fitted_curves(fit: Fit) -> list[tuple[Floats, Floats]]:
    """Return the `simulated_curves` of a fit."""
    return simulated_curves(fit.sample, fit, fit.values[len(fit.model.parameters) :].tolist())
