"""Making masks without solving their bands, and reading them back with KLayout."""

from dataclasses import dataclass
from functools import cached_property

import klayout.db as db
import numpy as np

from fabkit.api.specs.load import parse
from fabkit.geometry.from_spec import cell_of, solid_pixels
from fabkit.masks.layout.assembly import Layout
from fabkit.masks.mask import check_layout, mask_layout
from fabkit.masks.report.presentation import present_mask

RULES = {"min_width_nm": 60, "min_space_nm": 70}


def holes(radius=0.3, lattice="triangular", **shape):
    shape = shape or {"shape": "circle", "radius": radius}
    return {"lattice": lattice, "background_epsilon": 12, "shapes": [{**shape, "epsilon": 1}]}


def rods(radius=0.2, lattice="square", **shape):
    shape = shape or {"shape": "circle", "radius": radius}
    return {"lattice": lattice, "shapes": [{**shape, "epsilon": 12}]}


def beam(radius=0.3):
    strip = {"shape": "rectangle", "width": 1, "height": 1.25, "epsilon": 12}
    shapes = [strip, {"shape": "circle", "radius": radius, "epsilon": 1}]
    return {"lattice": "beam", "shapes": shapes, "slab": {"thickness_nm": 220}}


def grating(width=0.5):
    shapes = [{"shape": "rectangle", "width": width, "epsilon": 12}]
    return {"lattice": "grating", "shapes": shapes, "slab": {"thickness_nm": 220}}


def pixels(rows, lattice="triangular"):
    return {"lattice": lattice, "pixels": {"epsilon": 12, "rows": list(rows)}}


def rows_of(solid):
    """The rows of a spec, for an array indexed [along a1, along a2]."""
    return ["".join("#" if pixel else "." for pixel in row) for row in np.asarray(solid).T[::-1]]


def random_rows(seed, size=10):
    return rows_of(np.random.default_rng(seed).random((size, size)) < 0.5)


def smooth_rows(seed, size=12):
    """A random cell of blobs, which passes rules about as often as it fails them."""
    rng = np.random.default_rng(seed)
    coarse = np.kron(rng.random((size // 3, size // 3)) < rng.choice([0.2, 0.8]), np.ones((3, 3), bool))
    coarse[:3, :3], coarse[-3:, 3:6] = True, False
    for _ in range(rng.integers(3)):
        i, j = rng.integers(size, size=2)
        coarse[i : i + rng.integers(1, 4), j : j + rng.integers(1, 4)] = rng.random() < 0.5
    return rows_of(np.roll(coarse, rng.integers(size, size=2), axis=(0, 1)))


def spec_of(crystal, **mask):
    defaults = {"period_nm": 800, "width_um": 8, "draw": "solid"}
    table = {key: value for key, value in (defaults | mask).items() if value is not None}
    return {"kind": "lattice", **crystal, "mask": table}


def read(data):
    layout = db.Layout()
    layout.read_bytes(data)
    return layout


def flat(layout, layer=(1, 0), window=None):
    """The polygons of a layer as they are written, unmerged."""
    top, index = layout.top_cell(), layout.layer(*layer)
    shapes = (
        top.begin_shapes_rec(index) if window is None else top.begin_shapes_rec_overlapping(index, window)
    )
    region = db.Region()
    region.insert(shapes)
    return region


def covers(region, points):
    """Whether the region holds each point, which must be clear of its edges."""
    probes = [db.Box(x, y, x + 1, y + 1) for x, y in np.floor(points).astype(int).tolist()]
    found = db.Region()
    found.merged_semantics = False
    for probe in probes:
        found.insert(probe)
    hits = {polygon.bbox() for polygon in found.overlapping(region).each()}
    return np.array([probe in hits for probe in probes])


def pixel_centres(rows, vectors, cells=((0, 0), (-1, 1), (1, -1))):
    """The centres of all pixels in some cells, and whether each is solid."""
    solid = solid_pixels(rows)
    fractions = (np.indices(solid.shape).reshape(2, -1).T + 0.5) / solid.shape
    return np.concatenate([(fractions + cell) @ vectors for cell in cells]), np.tile(
        solid.ravel(), len(cells)
    )


def assert_well_formed(layout, layer=(1, 0)):
    """No overlap, and in each polygon no sliver, repeated vertex or crossing, and at most 199 vertices."""
    region = flat(layout, layer)
    assert region.merged(False, 2).is_empty()
    for cell in layout.each_cell():
        for shape in cell.each_shape(layout.layer(*layer)):
            points = [(point.x, point.y) for point in shape.polygon.each_point_hull()]
            assert len(set(points)) == len(points) <= 199
            alone = db.Region(shape.polygon)
            assert alone.strange_polygon_check().is_empty()
            assert not alone.sized(-1).is_empty(), points


@dataclass
class Made:
    layout: Layout

    @cached_property
    def outcome(self):
        return present_mask(check_layout(self.layout, is_slab=False))

    @cached_property
    def files(self):
        return self.outcome.files()

    @cached_property
    def gds(self):
        return read(self.files.get("mask.gds") or self.files["mask.rejected.gds"])

    @property
    def data(self):
        return self.outcome.data["mask"]

    @property
    def codes(self):
        return {notice.code for notice in self.outcome.notices}

    @property
    def broken(self):
        return {violation["check"] for violation in self.data["violations"]}

    def region(self, layer=(1, 0)):
        return flat(self.gds, layer).merged()


def make(crystal, name="test", **mask):
    spec = parse(spec_of(crystal, **mask))
    return Made(mask_layout(spec.replace(name=name), cell_of(spec), spec.mask.period_nm))
