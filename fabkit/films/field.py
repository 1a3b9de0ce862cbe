"""`[field]`: the light's intensity against depth."""

from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError, prefixed
from fabkit.films.layers import Items, count_layers, total_thickness_nm, written_layers
from fabkit.films.optics import surrounded
from fabkit.films.resonances import StackResonance
from fabkit.films.sample import FilmSample
from fabkit.films.spectrum import light_of
from fabkit.solvers.tmm.standing_wave import intensity_in_depth
from fabkit.solvers.tmm.structure import optical_path_nm
from fabkit.spec.base import sample_values
from fabkit.spec.stack import StackSpec

MAX_FIELD_LAYERS = 25_000
MAX_FIELD_POINTS = 2_000_000

_PER_WAVE = 60  # points in a wavelength within the film


@dataclass(frozen=True, eq=False)
class DepthField:
    depth_nm: Floats
    wavelength_nm: Floats
    intensity: Floats
    """|E|² over the incident wave's, of shape (wavelengths, depths)."""
    angle_deg: float
    polarization: str


def check_field(spec: StackSpec, items: Items) -> None:
    if thick := next((layer for layer in written_layers(items) if not layer.coherent), None):
        raise InputError(
            f"field: {thick.path} is incoherent, and has no standing wave. Make it the substrate or the "
            "ambient, or remove [field]."
        )
    if not total_thickness_nm(items) or count_layers(items) > MAX_FIELD_LAYERS:
        raise InputError(f"field: this takes a film of 1 to {MAX_FIELD_LAYERS:,} layers. Remove [field].")
    if abs(_angle_deg(spec)) == 90:
        raise InputError("field: no light enters at 90°. Give field.angle_deg.")


def _angle_deg(spec: StackSpec) -> float:
    assert spec.field is not None
    return float(light_of(spec.spectrum)[1][0]) if spec.field.angle_deg is None else spec.field.angle_deg


def solve_field(
    spec: StackSpec, sample: FilmSample, resonance: StackResonance | None, reference_nm: float
) -> DepthField:
    """At the wavelengths asked for; else at `resonance`, in its own light; else at the reference."""
    asked = spec.field
    assert asked is not None
    angle_deg, polarization = _angle_deg(spec), asked.polarization or spec.spectrum.polarization[0]
    if asked.wavelength_nm is not None:
        wavelength_nm = sample_values(asked.wavelength_nm)
    elif resonance:
        wavelength_nm, polarization = np.array([resonance.wavelength_nm]), resonance.polarization
    else:
        wavelength_nm = np.array([reference_nm])
    with prefixed("field.wavelength_nm"):
        stack = surrounded(spec, sample.parts(wavelength_nm), wavelength_nm)
    waves = (optical_path_nm(stack.parts, len(wavelength_nm)) / wavelength_nm).max()
    steps = max(_PER_WAVE * waves, 200)
    if (steps + 2 * count_layers(sample.layers)) * len(wavelength_nm) > MAX_FIELD_POINTS:
        raise InputError(
            f"field: depths × wavelengths is over the limit of {MAX_FIELD_POINTS:,}. Use fewer wavelengths, "
            "or a thinner film."
        )
    depth_nm = total_thickness_nm(sample.layers) + (1000 * sample.graded.depth_um if sample.graded else 0)
    solved = [
        intensity_in_depth(stack, wavelength_nm, angle_deg, name == "p", depth_nm / steps)
        for name in ("sp" if polarization == "unpolarized" else polarization)
    ]
    mean = np.mean([intensity for _, intensity in solved], axis=0)
    return DepthField(solved[0][0], wavelength_nm, mean, angle_deg, polarization)
