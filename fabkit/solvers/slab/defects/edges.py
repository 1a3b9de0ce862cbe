"""Shapes whose edges have all moved by the same distance."""

from dataclasses import replace

import shapely

from fabkit.geometry.cell import EllipticRegion, Region
from fabkit.geometry.motif import polygon_of, regions_of
from fabkit.geometry.planar import united


def with_edge_error(shapes: tuple[Region, ...], host: float, distance: float) -> tuple[Region, ...]:
    """Move each edge by `distance` into the material of lower ε. Corners stay sharp."""
    if not distance or not shapes:
        return shapes
    first = shapes[0]
    if len(shapes) == 1 and isinstance(first, EllipticRegion) and first.radii[0] == first.radii[1]:
        radius = first.radii[0] + (distance if first.epsilon > host else -distance)
        return (replace(first, radii=(radius, radius)),) if radius > 0 else ()
    polygons, levels = [polygon_of(shape) for shape in shapes], {shape.epsilon for shape in shapes}
    visible = [polygon.difference(united(polygons[place + 1 :])) for place, polygon in enumerate(polygons)]
    moved: list[Region] = []
    # First the holes, and then the solids; each level holds all that lie further from the host's ε.
    for sign in (-1, 1):
        for level in sorted(sign * epsilon for epsilon in levels if sign * epsilon > sign * host):
            region = united(
                part for part, shape in zip(visible, shapes, strict=True) if sign * shape.epsilon >= level
            )
            moved += regions_of(shapely.buffer(region, sign * distance, join_style="mitre"), sign * level)
    return tuple(moved)
