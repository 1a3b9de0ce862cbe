"""What the thin-film solver takes and gives. Layers run from the ambient down; loss is n + ik, k ≥ 0."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.materials.blend import Blend, constants, rows_of

Medium = complex | Complexes | Floats
"""One index, or one for each wavelength."""


@dataclass(frozen=True)
class Layers:
    """Coherent layers. `index` has shape (layers,) or (layers, wavelengths), or is a blend."""

    index: Floats | Complexes | Blend
    thickness_nm: Floats

    def pick(self, layers: np.ndarray | slice) -> "Layers":
        index = self.index.pick(layers) if isinstance(self.index, Blend) else self.index[layers]
        return Layers(index, self.thickness_nm[layers])

    def as_blend(self, wavelengths: int) -> Blend:
        if isinstance(self.index, Blend):
            return self.index
        if self.index.ndim == 1:
            return constants(self.index, wavelengths)
        return rows_of(np.ascontiguousarray(self.index), np.arange(len(self.index)))


@dataclass(frozen=True)
class RoughFace:
    """The face between two media, with Gaussian heights. It lies between the parts that hold them."""

    above: Medium
    below: Medium
    rms_nm: float | Floats


@dataclass(frozen=True)
class Repeat:
    """A coherent group, `count` times over."""

    count: int
    parts: tuple["Coherent", ...]


@dataclass(frozen=True)
class Incoherent:
    """A layer so thick that its fringes average out, such as a wafer or a slide."""

    index: Medium
    thickness_nm: float | Floats


Coherent = Layers | RoughFace | Repeat
Part = Coherent | Incoherent


def optical_path_nm(parts: Sequence[Part], wavelengths: int) -> Floats:
    """Σ Re(n) d over the coherent layers, at each wavelength."""
    path = np.zeros(wavelengths)
    for part in parts:
        if isinstance(part, Repeat):
            path += part.count * optical_path_nm(part.parts, wavelengths)
        elif isinstance(part, Layers) and isinstance(blend := part.index, Blend):
            rows = blend.first[:, None] + np.arange(blend.weights.shape[1])
            depths = (blend.weights * part.thickness_nm[:, None]).ravel()
            path += np.bincount(rows.ravel(), depths, len(blend.table)) @ blend.table.real
        elif isinstance(part, Layers):
            path += part.thickness_nm @ np.asarray(part.index).real
    return path


@dataclass(frozen=True)
class Stack:
    """Layers between a transparent ambient and a substrate, both without end."""

    parts: tuple[Part, ...]
    ambient: float | Floats = 1.0
    substrate: Medium = 1.0


def coherent_groups(stack: Stack) -> list[tuple[Medium, list[Coherent], Medium]]:
    """The runs between incoherent layers, each with the media above and below it."""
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
    """Arrays of shape (angles, wavelengths). T is the power that enters the substrate.

    r and t are ratios of electric fields under exp(−iωt), with r_p = −r_s at normal incidence. They are
    None where light has no one phase: unpolarised, or through an incoherent layer.
    """

    R: Floats
    T: Floats
    r: Complexes | None = None
    t: Complexes | None = None

    @property
    def A(self) -> Floats:
        return 1 - self.R - self.T
