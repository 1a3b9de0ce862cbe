"""The plain version of the thin-film solver: Airy's recursion on r, one layer at a time."""

import numpy as np


def airy(n, thickness_nm, wavelength_nm, ambient=1.0, substrate=1.0, angle_deg=0.0, polarization="s"):
    """R at each wavelength. Each entry of `n` is one index, or one for each wavelength."""
    media = [np.asarray(index, complex) for index in (ambient, *n, substrate)]
    along = media[0].real * np.sin(np.radians(angle_deg))
    normal = [np.sqrt(index**2 - along**2) for index in media]
    admittance = [q / index**2 if polarization == "p" else q for q, index in zip(normal, media, strict=True)]
    r = np.zeros(np.shape(wavelength_nm), complex)
    for below in range(len(media) - 1, 0, -1):
        if below <= len(n):
            r = r * np.exp(4j * np.pi * normal[below] * thickness_nm[below - 1] / wavelength_nm)
        face = (admittance[below - 1] - admittance[below]) / (admittance[below - 1] + admittance[below])
        r = (face + r) / (1 + face * r)
    return abs(r) ** 2


def looyenga_silicon(porosity, wavelength_nm):
    from fabkit.materials.tables import built_in

    return ((1 - porosity) * built_in("Si").index(wavelength_nm) ** (2 / 3) + porosity) ** 1.5
