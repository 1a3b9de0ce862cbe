"""Raw counts of a porous layer, dry and in a liquid, under lamps that fabkit is not told of."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tools.simulate_wafers import airy, porous, silicon

LIQUID = 1.36
LAYER = {
    "kind": "stack",
    "substrate": "Si",
    "layers": [
        {
            "material": {"porosity": {"value": 0.6, "min": 0.3, "max": 0.95}, "mixing": "bruggeman"},
            "thickness_nm": {"value": 1000, "min": 100, "max": 20_000},
        }
    ],
    "spectrum": {"wavelength_nm": [400, 1000]},
}


def _bell(wavelength_nm: NDArray, middle_nm: float, sigma_nm: float) -> NDArray:
    return np.exp(-0.5 * ((wavelength_nm - middle_nm) / sigma_nm) ** 2)


def _tungsten(wavelength_nm: NDArray, rng: np.random.Generator) -> NDArray:
    """Planck's law, times a detector's response that falls away to both sides."""
    planck = wavelength_nm**-5.0 / np.expm1(1.4388e7 / (wavelength_nm * rng.uniform(2700, 3200)))
    return planck * _bell(wavelength_nm, rng.uniform(560, 660), rng.uniform(90, 170))


def _filtered(wavelength_nm: NDArray, rng: np.random.Generator) -> NDArray:
    """The same behind two edge filters, with a detector's coating that ripples by 4%."""
    edges = (1 + np.exp((470 - wavelength_nm) / 15)) * (1 + np.exp((wavelength_nm - 860) / 20))
    return _tungsten(wavelength_nm, rng) / edges * (1 + 0.04 * np.sin(wavelength_nm / 35 + rng.uniform(0, 7)))


def _white_led(wavelength_nm: NDArray, rng: np.random.Generator) -> NDArray:
    return _bell(wavelength_nm, 455, 14) + rng.uniform(0.5, 1) * _bell(wavelength_nm, 590, 75)


def _tilted(wavelength_nm: NDArray, rng: np.random.Generator) -> NDArray:
    place = (wavelength_nm - 700) / 300
    return 1 + rng.uniform(-0.4, 0.4) * place + rng.uniform(-0.4, 0.2) * place**2


LAMPS: dict[str, Callable[[NDArray, np.random.Generator], NDArray]] = {
    "tungsten": _tungsten,
    "filtered tungsten": _filtered,
    "white LED": _white_led,
    "tilted": _tilted,
}


@dataclass(frozen=True)
class CountedLayer:
    porosity: float
    thickness_nm: float
    wavelength_nm: NDArray
    dry: NDArray
    wet: NDArray


def counted_layer(
    seed: int, lamp: str, noise: float, glare: float = 0.0, truth: tuple[float, float] | None = None
) -> CountedLayer:
    """A layer of 1 to 10 µm at a porosity of 0.4 to 0.9, unless `truth` gives its porosity and thickness.

    Each spectrum has a lamp and a dark level of its own. `noise` is a share of the brightest count: half its
    variance there is shot noise, and half is read noise. `glare` is the reflectance of a window.
    """
    rng = np.random.default_rng(seed)
    porosity, thickness_nm = truth or (rng.uniform(0.4, 0.9), 10 ** rng.uniform(3, 4))
    wavelength_nm = np.linspace(*((450, 900), (400, 1000))[seed % 2], rng.integers(450, 2000))
    spectra = []
    for medium in (1.0, LIQUID):
        indices = [medium, porous(porosity, wavelength_nm, pores=medium), silicon(wavelength_nm)]
        light = LAMPS[lamp](wavelength_nm, rng) * (airy(indices, [thickness_nm], wavelength_nm) + glare)
        light /= light.max()
        light += noise * np.sqrt((1 + light) / 2) * rng.standard_normal(len(light))
        spectra.append(rng.uniform(20_000, 55_000) * light + rng.uniform(0, 2500))
    return CountedLayer(porosity, thickness_nm, wavelength_nm, *spectra)
