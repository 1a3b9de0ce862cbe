"""A program that converts a GDSII or OASIS file to plain lists: `layout_dump.py FILE LIMIT`.

gdstk can crash or hang on a damaged file, so it runs in a separate process, which imports nothing from
fabkit. The program writes the pickled result of `_dump` to its standard output. Lengths are in nm.
"""

import pickle
import sys
import warnings
from typing import Any

import gdstk
import numpy as np

_MAX_MEMORY_BYTES = 4 << 30
"""The memory limit on Linux, 4 GiB, so that a damaged file cannot exhaust the machine's memory."""


def _copies(repetition: Any) -> Any:
    """Return a gdstk repetition as (counts, vectors) if it is a regular array, or else as offsets (n, 2)."""
    if repetition.columns is None:
        return np.reshape(repetition.get_offsets() if repetition.size else [0.0, 0.0], (-1, 2))
    is_rectangular = repetition.v1 is None
    vectors = np.diag(repetition.spacing) if is_rectangular else np.array([repetition.v1, repetition.v2])
    return (repetition.columns, repetition.rows), vectors


def _polygon(polygon: Any) -> tuple[Any, ...]:
    """Return a polygon as its layer and datatype, its vertices (n, 2), and its copies."""
    return (polygon.layer, polygon.datatype), polygon.points, _copies(polygon.repetition)


def _reference(reference: Any) -> tuple[Any, ...]:
    """Return a cell reference as the cell's name, a matrix for row vectors, an origin and its copies."""
    cosine, sine = np.cos(reference.rotation), np.sin(reference.rotation)
    matrix = np.diag([1, -1 if reference.x_reflection else 1]) @ [[cosine, sine], [-sine, cosine]]
    placement = reference.magnification * matrix.round(15), np.array(reference.origin)
    return reference.cell_name, *placement, _copies(reference.repetition)


def _dump(name: str, limit: int) -> tuple[float, dict[str, Any]] | None:
    """Return the file's database unit in nm, and the contents of each cell by name.

    A cell's contents are its polygons and its references, and paths are converted to polygons. The result is
    None if the file holds more than `limit` polygons, paths and references.
    """
    if name.endswith(".oas") and gdstk.oas_validate(name)[0] is False:
        raise OSError("the checksum is wrong")
    library = (gdstk.read_oas if name.endswith(".oas") else gdstk.read_gds)(name, unit=1e-9)
    cells = [cell for cell in library.cells if isinstance(cell, gdstk.Cell)]
    if sum(len(cell.polygons) + len(cell.paths) + len(cell.references) for cell in cells) > limit:
        return None
    contents = {}
    for cell in cells:
        polygons = [*cell.polygons, *(polygon for path in cell.paths for polygon in path.to_polygons())]
        contents[cell.name] = list(map(_polygon, polygons)), list(map(_reference, cell.references))
    return library.precision * 1e9, contents


if __name__ == "__main__":
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        if resource.getrlimit(resource.RLIMIT_DATA)[0] == resource.RLIM_INFINITY:
            resource.setrlimit(resource.RLIMIT_DATA, (_MAX_MEMORY_BYTES, _MAX_MEMORY_BYTES))
    warnings.simplefilter("ignore")
    sys.stdout.buffer.write(pickle.dumps(_dump(sys.argv[1], int(sys.argv[2]))))
