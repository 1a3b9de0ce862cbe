"""A plain rigorous coupled-wave analysis of a staircase, which shares no code with the scattering solver."""

import numpy as np
from scipy.linalg import toeplitz


def grating_powers(layers, ambient, substrate, period_nm, wavelength_nm, angle_deg, light, max_order):
    """R and T of a lamellar stack in the classical mount, with Li's inverse rule for p polarisation.

    Each layer is (thickness in nm, fill factor, ε of the centred line, ε of the groove), from the top down.
    """
    orders = np.arange(-max_order, max_order + 1)
    kx = np.sqrt(ambient) * np.sin(np.radians(angle_deg)) + orders * wavelength_nm / period_nm
    identity = np.eye(len(orders))

    def convolution(fill, inside, outside):
        column = (inside - outside) * fill * np.sinc(fill * np.arange(len(orders))) + outside * identity[0]
        return toeplitz(column, column)

    def admittance(epsilon):
        return np.sqrt(epsilon - kx**2 + 0j) / (1 if light == "s" else epsilon)

    # `load` maps the field along the lines to its conjugate, and `onward` maps it to that in the substrate.
    load, onward = np.diag(admittance(substrate)), identity
    for thickness_nm, fill, line, groove in reversed(layers):
        epsilon = convolution(fill, line, groove)
        if light == "s":
            weight, operator = identity, epsilon - np.diag(kx**2)
        else:
            weight = convolution(fill, 1 / line, 1 / groove)
            operator = np.linalg.solve(weight, identity - kx[:, None] * np.linalg.inv(epsilon) * kx)
        squares, modes = np.linalg.eig(operator)
        kz = np.sqrt(squares + 0j)
        kz = np.where(kz.imag < -1e-9, -kz, kz)
        conjugates, phase = weight @ modes * kz, np.exp(2j * np.pi * kz * thickness_nm / wavelength_nm)
        reflection = np.linalg.solve(conjugates + load @ modes, conjugates - load @ modes)
        returned = phase[:, None] * reflection * phase
        downward = np.linalg.inv(modes @ (identity + returned))
        load = conjugates @ (identity - returned) @ downward
        onward = onward @ modes @ (identity + reflection) * phase @ downward
    outer, incident = admittance(ambient), identity[max_order]
    field = np.linalg.solve(load + np.diag(outer), 2 * outer * incident)
    powers = (
        outer.real @ np.abs(field - incident) ** 2,
        admittance(substrate).real @ np.abs(onward @ field) ** 2,
    )
    return np.array(powers) / outer[max_order].real


def staircase(depth_nm, top_width_nm, angle_deg, period_nm, line, groove, steps):
    """The layers that approximate a trapezoidal line, which may vanish or close its groove."""
    widths = top_width_nm + 2 * np.tan(np.radians(angle_deg)) * depth_nm * (np.arange(steps) + 0.5) / steps
    return [(depth_nm / steps, fill, line, groove) for fill in np.clip(widths / period_nm, 0, 1)]
