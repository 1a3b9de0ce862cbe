"""Simulated sensors for tests and benchmarks. `python -m tools.simulate_series` rewrites the example's."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tools.simulate_wafers import ROOT, Film, airy, porous, silicon

LAYER: Film = [(0.75, 4000.0)]


def lamp(wavelength_nm: NDArray, drift: float = 0.0) -> NDArray:
    """A halogen lamp on a silicon detector, in counts. A drift of 1 makes it 15% dimmer and 20 nm redder."""
    return 50_000 * (1 - 0.15 * drift) * np.exp(-0.5 * ((wavelength_nm - 680 - 20 * drift) / 170) ** 2)


def filled(film: Film, wavelength_nm: NDArray, pores: float) -> NDArray:
    """R from air, of a film whose pores hold this index."""
    layers = [porous(porosity, wavelength_nm, pores=pores) for porosity, _ in film]
    return airy([1.0, *layers, silicon(wavelength_nm)], [depth for _, depth in film], wavelength_nm)


def round_trip_nm(film: Film, at_nm: float, pores: float = 1.0) -> float:
    """2nL."""
    return float(sum(2 * depth * porous(p, np.array([at_nm]), pores=pores)[0].real for p, depth in film))


def counts(
    wavelength_nm: NDArray, pores: Sequence[float], film: Film = LAYER, noise: float = 100.0, seed: int = 0
) -> Iterator[NDArray]:
    """A raw spectrum for each index of the pores, under a lamp that drifts and flickers."""
    generator = np.random.default_rng(seed)
    for drift, index in zip(np.linspace(0, 1, len(pores)), pores, strict=True):
        light = lamp(wavelength_nm, drift + 0.05 * generator.standard_normal())
        yield 900 + light * filled(film, wavelength_nm, index) + noise * generator.standard_normal(len(light))


def fourier_peak_nm(wavelength_nm: NDArray, values: NDArray) -> float:
    """2nL in the usual way: the highest peak over 1/λ, beyond the lamp's, under a Hann window."""
    k = np.linspace(1 / wavelength_nm[-1], 1 / wavelength_nm[0], 4096)
    even = np.interp(1 / k, wavelength_nm, values)
    amplitude = np.abs(np.fft.rfft((even - even.mean()) * np.hanning(len(k)), 16 * len(k)))
    top = 64 + int(amplitude[64:].argmax())
    before, at, after = amplitude[top - 1 : top + 2]
    return float((top + (before - after) / (2 * (before - 2 * at + after))) / (16 * len(k) * (k[1] - k[0])))


def write_files(folder: Path, wavelength_nm: NDArray, spectra: Iterator[NDArray]) -> list[Path]:
    folder.mkdir(exist_ok=True)
    paths, axis = [], [f"{one:.3f}" for one in wavelength_nm]
    for number, values in enumerate(spectra):
        paths.append(folder / f"spectrum_{number}.txt")
        paths[-1].write_text("".join(map("{}\t{:.2f}\n".format, axis, values.tolist())), "utf-8")
    return paths


if __name__ == "__main__":
    grid_nm, time_s = np.linspace(500, 900, 267), np.arange(0, 600, 30)
    bound = 0.004 * (1 - np.exp(-(time_s - 210).clip(0) / 120))
    table = np.column_stack(
        [grid_nm, *counts(grid_nm, np.where(time_s < 90, 1, 1.333 + bound).tolist(), noise=40)]
    )
    np.savetxt(
        ROOT / "examples/sensor/flow-cell.csv",
        table,
        ["%.2f"] + ["%.0f"] * len(time_s),
        ",",
        header=",".join(["wavelength_nm", *(f"{one} s" for one in time_s)]),
        comments="",
    )
