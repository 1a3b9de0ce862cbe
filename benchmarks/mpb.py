"""MIT Photonic Bands as a peer: the same cell, solved by the `mpb` program."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.geometry.cell import Cell, EllipticRegion, Region, rotation_matrix
from fabkit.solvers.slab.film import CladFilm


def mpb_bands(cell: Cell, k_points: Floats, count: int, resolution: int) -> dict[str, Floats]:
    """TE and TM frequencies at reduced `k_points`, with MPB's default tolerance."""
    lengths = np.linalg.norm(cell.vectors, axis=1)
    script = f"""
        (set! geometry-lattice (make lattice (size 1 1 no-size) (basis-size {lengths[0]} {lengths[1]} 1)
            (basis1 {_vector(cell.vectors[0])}) (basis2 {_vector(cell.vectors[1])})))
        (set! default-material (make dielectric (epsilon {cell.background})))
        (set! geometry (list {" ".join(_object(cell, shape) for shape in cell.shapes)}))
        (set! k-points (list {" ".join(map(_vector, k_points))}))
        (set! resolution {resolution})
        (set! num-bands {count})
        (set! output-epsilon (lambda () '()))
        (run-te)
        (run-tm)
    """
    return _run(script, {"TE": "te", "TM": "tm"})


def mpb_slab_bands(
    cell: Cell,
    thickness: float,
    cladding: float,
    k_points: Floats,
    count: int,
    resolution: int,
    height: float = 4,
) -> dict[str, Floats]:
    """TE-like and TM-like frequencies of a film in a cladding of that ε, in a cell `height` periods high."""
    lengths = np.linalg.norm(cell.vectors, axis=1)
    film = f"""(make block (center 0 0 0) (size infinity infinity {thickness})
        (material (make dielectric (epsilon {cell.background}))))"""
    script = f"""
        (set! geometry-lattice (make lattice (size 1 1 {height}) (basis-size {lengths[0]} {lengths[1]} 1)
            (basis1 {_vector(cell.vectors[0])}) (basis2 {_vector(cell.vectors[1])})))
        (set! default-material (make dielectric (epsilon {cladding})))
        (set! geometry (list {film} {" ".join(_object(cell, shape, thickness) for shape in cell.shapes)}))
        (set! k-points (list {" ".join(map(_vector, k_points))}))
        (set! resolution (vector3 {resolution * lengths[0]} {resolution * lengths[1]} {resolution}))
        (set! num-bands {count})
        (set! tolerance 1e-5)
        (set! output-epsilon (lambda () '()))
        (run-zeven)
        (run-zodd)
    """
    return _run(script, {"TE": "zeven", "TM": "zodd"})


def mpb_profile_bands(cell: Cell, film: CladFilm, k_points: Floats, count: int, resolution: int) -> Floats:
    """The frequencies of both polarisations, for round holes in a film that has no mirror plane in z.

    The holes are cones, the film may have uniform layers below it, and the cell is 4 periods high.
    """
    lengths, depth = np.linalg.norm(cell.vectors, axis=1), film.thickness

    def block(top: float, thickness: float, epsilon: float) -> str:
        size = f"(size infinity infinity {thickness})"
        material = f"(material (make dielectric (epsilon {epsilon})))"
        return f"(make block (center 0 0 {top - thickness / 2}) {size} {material})"

    objects, top = [block(0, 2, film.below)], depth / 2
    for layer in film.stack(cell.background):
        objects.append(block(top, *layer))
        top -= layer.thickness
    for hole in cell.shapes:
        assert isinstance(hole, EllipticRegion)
        radii = f"(radius {hole.radii[0] - film.slope * depth}) (radius2 {hole.radii[0]})"
        material = f"(material (make dielectric (epsilon {hole.epsilon})))"
        objects.append(f"(make cone (center 0 0 0) {radii} (height {depth}) {material})")
    script = f"""
        (set! geometry-lattice (make lattice (size 1 1 4) (basis-size {lengths[0]} {lengths[1]} 1)
            (basis1 {_vector(cell.vectors[0])}) (basis2 {_vector(cell.vectors[1])})))
        (set! default-material (make dielectric (epsilon {film.above})))
        (set! geometry (list {" ".join(objects)}))
        (set! k-points (list {" ".join(map(_vector, k_points))}))
        (set! resolution {resolution})
        (set! num-bands {count})
        (set! tolerance 1e-5)
        (set! output-epsilon (lambda () '()))
        (run)
    """
    return _run(script, {"all": ""})["all"]


def _run(script: str, labels: dict[str, str]) -> dict[str, Floats]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "cell.ctl").write_text(script)
        done = subprocess.run(["mpb", "cell.ctl"], cwd=folder, check=True, capture_output=True, text=True)
    rows = [line.split(", ") for line in done.stdout.splitlines()]
    return {
        name: np.array([row[6:] for row in rows if row[0] == f"{label}freqs:"][1:], dtype=float)
        for name, label in labels.items()
    }


def _vector(components: Floats) -> str:
    return f"(vector3 {components[0]:.15f} {components[1]:.15f})"


def _object(cell: Cell, shape: Region, height: float = 100) -> str:
    material = f"(material (make dielectric (epsilon {shape.epsilon})))"
    if not isinstance(shape, EllipticRegion):
        vertices = " ".join(map(_vector, shape.vertices @ cell.reciprocal.T))
        middle = _vector(shape.vertices.mean(axis=0) @ cell.reciprocal.T)
        return f"(make prism (vertices (list {vertices})) (height {height}) (center {middle}) {material})"
    center = f"(center {_vector(cell.reciprocal @ shape.center)})"
    if shape.radii[0] == shape.radii[1]:
        return f"(make cylinder {center} (radius {shape.radii[0]}) (height {height}) {material})"
    first, second = map(_vector, rotation_matrix(shape.rotation).T @ cell.reciprocal.T)
    size = f"(size {2 * shape.radii[0]} {2 * shape.radii[1]} infinity)"
    return f"(make ellipsoid {center} (e1 {first}) (e2 {second}) {size} {material})"
