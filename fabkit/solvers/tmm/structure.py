"""The inputs and the result of the thin-film solver.

Layers are listed from the ambient down, and loss is n + ik with k ≥ 0. A stack is a sequence of parts, each
of which is a run of layers, a rough interface, a repeated group or an incoherent layer. Thicknesses are in
nm.

The indices of many dispersive layers are stored compactly as a blend (`IndexBlend`), in which each layer's
index is a weighted sum of a few consecutive rows of a table that all the layers share:

    n[layer, λ] = Σ_m weights[layer, m] · table[first_row[layer] + m, λ].
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.materials.blend import IndexBlend, blend_from_rows, nondispersive_blend

Medium = complex | Complexes | Floats
"""A refractive index: either one value, or one for each wavelength."""

ROUGH_INTERFACE_COST = 100
"""The time for one rough interface, in units of one layer's. It is approximate, and affects no result."""


@dataclass(frozen=True)
class Layers:
    """A run of coherent layers.

    `index` has the shape (layers,) or (layers, wavelengths). It may also be an `IndexBlend`.
    """

    index: Floats | Complexes | IndexBlend
    thickness_nm: Floats

    def pick(self, layers: np.ndarray | slice) -> "Layers":
        """Return the layers at these positions in the run, in the order given."""
        index = self.index.select(layers) if isinstance(self.index, IndexBlend) else self.index[layers]
        return Layers(index, self.thickness_nm[layers])

    def as_blend(self, wavelength_count: int) -> IndexBlend:
        """Return the refractive indices as an `IndexBlend`.

        `wavelength_count` is the number of columns that its table gets if the layers are not dispersive.
        """
        if isinstance(self.index, IndexBlend):
            return self.index
        if self.index.ndim == 1:
            return nondispersive_blend(self.index, wavelength_count)
        return blend_from_rows(np.ascontiguousarray(self.index), np.arange(len(self.index)))


@dataclass(frozen=True)
class RoughInterface:
    """An interface with Gaussian roughness of RMS height `rms_nm`.

    `above` and `below` are the refractive indices on its two sides. It is listed between the parts that hold
    those two media.
    """

    above: Medium
    below: Medium
    rms_nm: float | Floats


@dataclass(frozen=True)
class Repeat:
    """A group of coherent parts that is repeated `count` times."""

    count: int
    parts: tuple["Coherent", ...]


@dataclass(frozen=True)
class Incoherent:
    """A layer so thick that its fringes average out, such as a wafer or a slide."""

    index: Medium
    thickness_nm: float | Floats


Coherent = Layers | RoughInterface | Repeat
Part = Coherent | Incoherent


def optical_path_nm(parts: Sequence[Part], wavelength_count: int) -> Floats:
    """Return the optical path Σ Re(n) d of the coherent layers in nm, with shape (wavelength_count,)."""
    path = np.zeros(wavelength_count)
    for part in parts:
        if isinstance(part, Repeat):
            path += part.count * optical_path_nm(part.parts, wavelength_count)
        elif isinstance(part, Layers) and isinstance(blend := part.index, IndexBlend):
            rows = blend.first_row[:, None] + np.arange(blend.weights.shape[1])
            depths = (blend.weights * part.thickness_nm[:, None]).ravel()
            path += np.bincount(rows.ravel(), depths, len(blend.table)) @ blend.table.real
        elif isinstance(part, Layers):
            path += part.thickness_nm @ np.asarray(part.index).real
    return path


def stack_cost(parts: Sequence[Part]) -> int:
    """Return the approximate time to solve these parts at one wavelength, in units of one layer's."""
    cost = 0
    for part in parts:
        if isinstance(part, Repeat):
            cost += 2 * stack_cost(part.parts)  # One period is solved, for each column of its matrix.
        elif not isinstance(part, Incoherent):
            cost += len(part.thickness_nm) if isinstance(part, Layers) else ROUGH_INTERFACE_COST
    return cost


@dataclass(frozen=True)
class Stack:
    """Layers between a transparent ambient and a substrate, both of which are semi-infinite."""

    parts: tuple[Part, ...]
    ambient: float | Floats = 1.0
    substrate: Medium = 1.0


def coherent_groups(stack: Stack) -> list[tuple[Medium, list[Coherent], Medium]]:
    """Return each run of parts between incoherent layers, as (medium above, parts, medium below)."""
    media: list[Medium] = [stack.ambient]
    groups: list[list[Coherent]] = [[]]
    for part in stack.parts:
        if isinstance(part, Incoherent):
            media.append(part.index)
            groups.append([])
        else:
            groups[-1].append(part)
    return list(zip(media, groups, [*media[1:], stack.substrate], strict=True))


@dataclass(frozen=True)
class Response:
    """The response of a stack, as arrays of shape (angles, wavelengths).

    R is the reflectance, and T is the fraction of the power that enters the substrate. r and t are ratios of
    electric fields under exp(−iωt), with r_p = −r_s at normal incidence. They are None where the light has no
    single phase: if it is unpolarised, or crosses an incoherent layer.
    """

    R: Floats
    T: Floats
    r: Complexes | None = None
    t: Complexes | None = None

    @property
    def A(self) -> Floats:
        """The fraction of the power that is absorbed or scattered in the layers."""
        return 1 - self.R - self.T
