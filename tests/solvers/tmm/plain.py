"""The plain version of the thin-film solver: Airy's recursion on r, one layer at a time."""

import numpy as np


def airy(*stack, **light):
    """R at each wavelength."""
    return airy_response(*stack, **light)["R"]


def airy_response(
    n, thickness_nm, wavelength_nm, ambient=1.0, substrate=1.0, angle_deg=0.0, polarization="s"
):
    """R, T, r and t. Each entry of `n` is one index, or one for each wavelength."""
    if polarization == "unpolarized":
        s, p = (airy_response(n, thickness_nm, wavelength_nm, ambient, substrate, angle_deg, k) for k in "sp")
        return {name: (s[name] + p[name]) / 2 for name in "RT"}
    media = [np.asarray(index, complex) for index in (ambient, *n, substrate)]
    along = media[0].real * np.sin(np.radians(angle_deg))
    normal = [np.sqrt(index**2 - along**2) for index in media]
    admittance = [q / index**2 if polarization == "p" else q for q, index in zip(normal, media, strict=True)]
    r, t = np.zeros(np.shape(wavelength_nm), complex), 1.0
    for below in range(len(media) - 1, 0, -1):
        if below <= len(n):
            crossing = np.exp(2j * np.pi * normal[below] * thickness_nm[below - 1] / wavelength_nm)
            r, t = r * crossing**2, t * crossing
        face = (admittance[below - 1] - admittance[below]) / (admittance[below - 1] + admittance[below])
        r, t = (face + r) / (1 + face * r), t * (1 + face) / (1 + face * r)
    T = abs(t) ** 2 * admittance[-1].real / admittance[0].real
    return {"R": abs(r) ** 2, "T": T, "r": r, "t": t * media[0] / media[-1] if polarization == "p" else t}


def looyenga_silicon(porosity, wavelength_nm):
    from fabkit.materials.tables import built_in_table

    return ((1 - porosity) * built_in_table("Si").index(wavelength_nm) ** (2 / 3) + porosity) ** 1.5
