"""A virtual porous-silicon laboratory, which etches recipes and measures the wafers' reflectance.

It uses none of fabkit's code or data, and communicates with it only through recipe and spectrum files. Some
of its physics has no counterpart in fabkit's model: the drift saturates with depth and is a power of the
current, the gain depends on the wavelength, and the electrolyte ages differently at each current.
"""

import csv
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d

SILICON = Path(__file__).parent / "cases/drift-wrong-sign/si.csv"
WAVELENGTH_NM = np.arange(450, 1050.1, 0.5)
CELL_NM = 4.0
"""The thickness of the slices in which a film is solved."""


@dataclass(frozen=True)
class Lab:
    """An etching cell, its silicon and its spectrometer. The drifts are per µm at the surface."""

    seed: int
    mixing: str
    porosity_range: tuple[float, float]
    """The porosities at 40 and 160 mA/cm². Between them, the porosity and the rate follow power laws."""
    rate_range_nm_s: tuple[float, float]
    rate_drift: float
    porosity_drift: float
    saturation_um: float
    blur_nm: float
    roughness_nm: float
    """The RMS roughness of the interface with the substrate."""
    surface_roughness_nm: float
    silicon_n_error: tuple[float, float]
    """The relative changes of the table's n at 450 and at 1,050 nm."""
    silicon_k_factor: float
    gain: float
    resolution_nm: float
    noise: float
    drift_exponent: float
    """The drifts are proportional to this power of the current density, and hold as stated at 100 mA/cm²."""
    gain_slope: float
    """The change of the gain from one end of the spectrum to the other."""
    silicon_file: Path = SILICON

    @classmethod
    def random(cls, seed):
        """Return the laboratory of this seed. Consecutive seeds take the three mixing rules in turn."""
        uniform = np.random.default_rng(seed).uniform
        return cls(
            seed,
            mixing=("looyenga", "bruggeman", "maxwell-garnett")[seed % 3],
            porosity_range=(uniform(0.48, 0.58), uniform(0.73, 0.8)),
            rate_range_nm_s=(uniform(25, 35), uniform(80, 110)),
            rate_drift=uniform(-0.008, -0.001),
            porosity_drift=uniform(0, 0.003),
            saturation_um=uniform(100, 400),
            blur_nm=uniform(3, 15),
            roughness_nm=uniform(5, 20),
            surface_roughness_nm=max(uniform(-8, 8), 0),
            silicon_n_error=tuple(uniform(-0.004, 0.004, 2)),
            silicon_k_factor=uniform(0.6, 1.1),
            gain=uniform(0.92, 1.06),
            resolution_nm=uniform(0.5, 2),
            noise=uniform(0.002, 0.01),
            drift_exponent=uniform(0, 0.5),
            gain_slope=uniform(-0.02, 0.02),
        )

    def aged(self):
        """Return the laboratory some weeks after its calibration, with slower and more porous etches."""
        uniform = np.random.default_rng([self.seed, 1]).uniform
        rate = np.array(self.rate_range_nm_s) * (uniform(0.96, 1) + uniform(-0.01, 0.01, 2))
        porosity = np.array(self.porosity_range) + uniform(0, 0.015) + uniform(-0.004, 0.004, 2)
        return replace(self, rate_range_nm_s=tuple(rate), porosity_range=tuple(porosity))

    def porosity(self, current):
        low, high = self.porosity_range
        return low + (high - low) * (current**0.6 - 40**0.6) / (160**0.6 - 40**0.6)

    def rate_nm_s(self, current):
        low, high = self.rate_range_nm_s
        return low * (current / 40) ** (np.log(high / low) / np.log(4))

    def etch(self, recipe):
        """Return the porosities of the equal slices that a recipe file leaves, and their thickness in nm."""
        with Path(recipe).open(encoding="utf-8-sig") as stream:
            rows = [row for row in csv.DictReader(stream) if row["role"] == "layer"]
        depths, void = [0.0], [0.0]
        for row in rows:
            current, seconds = float(row["current_density_ma_cm2"]), float(row["duration_s"])
            parts = int(self.rate_nm_s(current) * seconds / 20) + 1
            step_nm = self.rate_nm_s(current) * seconds / parts
            for _ in range(parts):
                middle_um = (depths[-1] + step_nm / 2) / 1000
                depletion = -self.saturation_um * np.expm1(-middle_um / self.saturation_um)
                depletion *= (current / 100) ** self.drift_exponent
                grown_nm = step_nm * (1 + self.rate_drift * depletion)
                depths.append(depths[-1] + grown_nm)
                void.append(void[-1] + grown_nm * (self.porosity(current) + self.porosity_drift * depletion))
        edges, slice_nm = np.linspace(0, depths[-1], round(depths[-1] / CELL_NM) + 1, retstep=True)
        porosity = np.diff(np.interp(edges, depths, void)) / slice_nm
        return gaussian_filter1d(porosity, self.blur_nm / slice_nm + 1e-9, mode="nearest"), slice_nm

    def silicon(self, wavelength_nm):
        table_nm, n, k = np.loadtxt(self.silicon_file, delimiter=",", skiprows=1).T
        n = n * (1 + np.interp(table_nm, (450, 1050), self.silicon_n_error))
        return np.interp(wavelength_nm, table_nm, n + 1j * k * self.silicon_k_factor)

    def porous_index(self, porosity, silicon):
        solid = silicon**2
        if self.mixing == "looyenga":
            return ((1 - porosity) * solid ** (1 / 3) + porosity) ** 1.5
        if self.mixing == "maxwell-garnett":
            polarization = porosity * (1 - solid) / (1 + 2 * solid)
            return np.sqrt(solid * (1 + 2 * polarization) / (1 - polarization))
        b = (2 - 3 * porosity) * solid + 3 * porosity - 1
        return np.sqrt((b + np.sqrt(b * b + 8 * solid)) / 4)

    def reflectance(self, recipe, wavelength_nm):
        """Return the true reflectance at normal incidence, by Rouard's recursion from the substrate up."""
        porosity, slice_nm = self.etch(recipe)
        silicon, k0 = self.silicon(wavelength_nm), 2 * np.pi / wavelength_nm
        nodes, spacing = np.linspace(porosity.min() - 1e-3, porosity.max() + 1e-3, 200, retstep=True)
        table = self.porous_index(nodes[:, None], silicon)
        below, r = silicon, None
        for position in (porosity[::-1] - nodes[0]) / spacing:
            row = int(position)
            index = table[row] + (position - row) * (table[row + 1] - table[row])
            face = (index - below) / (index + below)
            if r is None:
                r = face * np.exp(-2 * (k0 * index.real * self.roughness_nm) ** 2)
            else:
                r = (face + r) / (1 + face * r)
            below, r = index, r * np.exp(2j * k0 * slice_nm * index)
        face, phase, n = (1 - below) / (1 + below), (k0 * self.surface_roughness_nm) ** 2, below.real
        transmitted = (1 - face**2) * np.exp(-phase * (n - 1) ** 2)
        return (
            abs(face * np.exp(-2 * phase) + transmitted * r / (1 + face * np.exp(-2 * phase * n**2) * r)) ** 2
        )

    def measure(self, recipe, path):
        """Etch a recipe, and write the spectrum that the spectrometer records."""
        fine_nm = np.arange(440, 1060.1, 0.25)
        blurred = gaussian_filter1d(
            self.reflectance(recipe, fine_nm), self.resolution_nm / 2.355 / 0.25 + 1e-9
        )
        noise = np.random.default_rng([self.seed, *Path(path).name.encode()]).normal(size=len(WAVELENGTH_NM))
        gain = self.gain + self.gain_slope * np.linspace(-0.5, 0.5, len(WAVELENGTH_NM))
        percent = 100 * (gain * np.interp(WAVELENGTH_NM, fine_nm, blurred) + self.noise * noise)
        header = "Wavelength (nm),Reflectance (%)"
        np.savetxt(path, np.column_stack([WAVELENGTH_NM, percent]), "%.3f", ",", header=header, comments="")

    def resonance_nm(self, recipe):
        """Return the wavelength of the reflectance minimum that lies between a microcavity's two maxima."""
        wavelength_nm = np.arange(700, 900, 0.05)
        reflected = self.reflectance(recipe, wavelength_nm)
        high = np.flatnonzero(reflected > 0.92 * reflected.max())
        return wavelength_nm[high[0] + reflected[high[0] : high[-1]].argmin()]

    def band_centers_nm(self, recipe, lines_nm):
        """Return the midpoint of the half-maximum edges of the band that belongs to each line."""
        centers = []
        for line_nm in lines_nm:
            wavelength_nm = np.arange(0.8 * line_nm, 1.1 * line_nm, 0.25)
            reflected = gaussian_filter1d(self.reflectance(recipe, wavelength_nm), 4)
            is_near = (wavelength_nm > 0.89 * line_nm) & (wavelength_nm < 1.04 * line_nm)
            peak, low = (
                (reflected * is_near).argmax(),
                np.flatnonzero(reflected < (reflected * is_near).max() / 2),
            )
            edges = [
                [low[low < peak][-1], low[low < peak][-1] + 1],
                [low[low > peak][0], low[low > peak][0] - 1],
            ]
            centers.append(
                np.mean([np.interp(reflected[peak] / 2, reflected[i], wavelength_nm[i]) for i in edges])
            )
        return np.array(centers)
