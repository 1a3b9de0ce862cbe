"""A program that turns a GDSII or OASIS file into plain lists: `layout_dump.py FILE LIMIT`.

gdstk can crash or hang on a damaged file, so it runs in a process of its own, which imports nothing of
fabkit's. It prints a pickle of the lists, with lengths in nm, or of None for over LIMIT elements.
"""

import pickle
import sys
import warnings
from typing import Any

import gdstk
import numpy as np

_MOST_BYTES = 4 << 30


def _copies(repetition: Any) -> Any:
    """A regular array as (counts, vectors), and any other as its offsets."""
    if repetition.columns is None:
        return np.reshape(repetition.get_offsets() if repetition.size else [0.0, 0.0], (-1, 2))
    vectors = (
        np.diag(repetition.spacing) if repetition.v1 is None else np.array([repetition.v1, repetition.v2])
    )
    return (repetition.columns, repetition.rows), vectors


def _reference(reference: Any) -> tuple[Any, ...]:
    cosine, sine = np.cos(reference.rotation), np.sin(reference.rotation)
    matrix = np.diag([1, -1 if reference.x_reflection else 1]) @ [[cosine, sine], [-sine, cosine]]
    placing = reference.magnification * matrix.round(15), np.array(reference.origin)
    return reference.cell_name, *placing, _copies(reference.repetition)


def _dump(name: str, limit: int) -> tuple[float, dict[str, Any]] | None:
    if name.endswith(".oas") and gdstk.oas_validate(name)[0] is False:
        raise OSError("the checksum is wrong")
    library = (gdstk.read_oas if name.endswith(".oas") else gdstk.read_gds)(name, unit=1e-9)
    cells = [cell for cell in library.cells if isinstance(cell, gdstk.Cell)]
    if sum(len(cell.polygons) + len(cell.paths) + len(cell.references) for cell in cells) > limit:
        return None
    contents = {}
    for cell in cells:
        polygons = [*cell.polygons, *(polygon for path in cell.paths for polygon in path.to_polygons())]
        contents[cell.name] = (
            [((it.layer, it.datatype), it.points, _copies(it.repetition)) for it in polygons],
            [_reference(it) for it in cell.references],
        )
    return library.precision * 1e9, contents


if __name__ == "__main__":
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        if resource.getrlimit(resource.RLIMIT_DATA)[0] == resource.RLIM_INFINITY:
            resource.setrlimit(resource.RLIMIT_DATA, (_MOST_BYTES, _MOST_BYTES))
    warnings.simplefilter("ignore")
    sys.stdout.buffer.write(pickle.dumps(_dump(sys.argv[1], int(sys.argv[2]))))
