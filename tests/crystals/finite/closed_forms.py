"""Closed forms of coupled-mode theory, and the specs of the gratings that are tested against them."""

import numpy as np

from fabkit import LatticeSpec


def grating(periods=300, shape=None, **keys):
    """A sidewall grating in a 500 × 220 nm strip of constant index, with a stop band near 1,547 nm."""
    sidewall = {"shape": "sidewall-grating", "mean_width_nm": 500, "corrugation_nm": 20, "material": 3.476}
    spec = {"lattice": "beam", "period_nm": 316, "periods": periods, "background": 1.444}
    spec |= {"shapes": [sidewall | (shape or {})], "slab": {"thickness_nm": 220, "cladding": 1.444}}
    spec |= {"bands": {"count": 2, "accuracy": 0.02, "points_per_segment": 1}, "lithography_blur_nm": 0}
    return LatticeSpec(**spec | keys)


def uniform(kappa, delta, length):
    """The envelopes' r and t of a uniform grating with a real κ. A complex detuning δ stands for loss."""
    gamma = np.sqrt(kappa**2 - np.asarray(delta, dtype=complex) ** 2)
    denominator = gamma * np.cosh(gamma * length) - 1j * delta * np.sinh(gamma * length)
    return 1j * kappa * np.sinh(gamma * length) / denominator, gamma / denominator


def shifted_transmission(kappa, delta, half_length):
    """The T of two such gratings with a phase shift of π between them, from the Airy formula."""
    r, t = uniform(kappa, delta, half_length)
    return np.abs(t**2 / (1 + r**2)) ** 2


def shifted_half_width(kappa, half_length):
    """The half width in δ of that resonance. Each mirror delays the phase by tanh(κL) / κ per unit of δ."""
    return kappa / (2 * np.sinh(kappa * half_length) ** 2)
