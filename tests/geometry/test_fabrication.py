import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import ndtr

from fabkit.geometry.cell import SQUARE, TRIANGULAR, Cell, EllipticRegion, PolygonRegion
from fabkit.geometry.fabrication import Fabrication, fabricate
from fabkit.geometry.fourier import medium_of
from fabkit.geometry.motif import polygon_of, transform_shape
from fabkit.geometry.symmetry import find_symmetry
from fabkit.geometry.topology import component_counts
from tests.geometry.support import BEAM, box, circle, regular_polygon, solid_area, table_of

BLURS = st.floats(0.01, 0.12)
PROCESSES = st.builds(Fabrication, st.just(0.0) | BLURS, st.floats(-0.047, 0.047))


def grating_drawings(tooth, core, depth):
    """One Bragg grating in seven ways. Its sizes are whole numbers of pixels, of which a period has ten."""
    pixels = np.ones((10, 50))
    pixels[:, 25 - core : 25 + core] = 2
    pixels[:tooth, 25 - core - depth : 25 + core + depth] = 2
    w, inner, d = tooth / 10, core / 10, depth / 10
    outer = inner + d

    def notches(height, start=inner):
        return tuple(box((1 + w) / 2, 1 - w, height, 1, y=sign * (start + height / 2)) for sign in (-1, 1))

    shapes = {
        "teeth": (box(0, 1, 2 * inner, 2), box(w / 2, w, 2 * outer, 2)),
        "flush notches": (box(0, 1, 2 * outer, 2), *notches(d)),
        "overhanging notches": (box(0.2, 1, 2 * outer, 2), *notches(d + 0.3)),
        "split": (
            box(w / 4, w / 2, 2 * outer, 2),
            box(0.75 * w, w / 2, 2 * outer, 2),
            box((1 + w) / 2, 1 - w, 2 * inner, 2),
        ),
        "images": (box(w / 2 - 2, w, 2 * outer, 2), box(0, 2.5, 2 * inner, 2)),
    }
    cells = {name: Cell(BEAM, 1, drawing) for name, drawing in shapes.items()}
    cells["inverse tone"] = Cell(BEAM, 2, (box(0, 1, 5 - 2 * outer, 1, y=2.5), *notches(d)))
    return cells | {"pixels": Cell(BEAM, pixels=np.roll(pixels, 25, axis=1))}


@pytest.mark.slow
@settings(max_examples=12)
@given(st.integers(2, 8), st.integers(4, 8), st.integers(1, 4), PROCESSES, st.floats(-2, 2), st.floats(-2, 2))
def test_equivalent_drawings_are_fabricated_alike(tooth, core, depth, process, x, y):
    drawings = grating_drawings(tooth, core, depth)
    expected = table_of(fabricate(drawings["teeth"], process), (4, 20))
    for name, cell in drawings.items():
        assert table_of(fabricate(cell, process), (4, 20)) == pytest.approx(expected, abs=1e-6), name
    shifted = Cell(BEAM, 1, tuple(transform_shape(one, np.array([x, y])) for one in drawings["teeth"].shapes))
    assert table_of(fabricate(shifted, process), (4, 20), (x, y)) == pytest.approx(expected, abs=1e-6)


def test_pixels_that_share_a_corner_are_blurred_alike_wherever_they_lie():
    """The blurred solid has a saddle point of exactly one half at each such corner."""
    rows = ["122111", "121211", "122221", "122221", "112121", "111221"]
    pixels, process = np.array([list(row) for row in rows], dtype=float), Fabrication(0.042951405722931726)
    first, second = (fabricate(Cell(SQUARE, pixels=np.roll(pixels, n, 0)), process) for n in (0, 1))
    assert table_of(first) == pytest.approx(table_of(second, origin=(1 / 6, 0)), abs=1e-5)


@settings(max_examples=5)
@given(st.floats(0.2, 0.45), PROCESSES)
def test_a_circle_is_fabricated_as_its_outline_is(radius, process):
    hole = circle(radius, 1, (0.4, 0.1))
    outline = PolygonRegion(hole.outline(180), 1)
    first, second = (fabricate(Cell(TRIANGULAR, 2, (shape,)), process) for shape in (hole, outline))
    assert table_of(first) == pytest.approx(table_of(second), abs=5e-5)


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 1000), st.floats(0.02, 0.1), st.sampled_from([SQUARE, TRIANGULAR, TRIANGULAR[::-1]]))
def test_the_blur_agrees_with_a_raster_convolution(seed, sigma, vectors):
    pixels = np.random.default_rng(seed).integers(1, 4, (5, 5)).astype(float)
    blurred, count = fabricate(Cell(vectors, pixels=pixels), Fabrication(sigma)), 400
    orders = np.stack(np.meshgrid(*[np.fft.fftfreq(count, 1 / count)] * 2, indexing="ij"), axis=-1)
    kernel = np.exp(-2 * (np.pi * sigma) ** 2 * ((orders @ np.linalg.inv(vectors).T) ** 2).sum(axis=-1))
    raster = np.kron(pixels, np.ones((count // 5, count // 5)))
    expected = 1 + sum(np.fft.ifft2(np.fft.fft2(raster >= level) * kernel).real > 0.5 for level in (2, 3))
    phases = np.exp(-2j * np.pi * np.outer(np.arange(-4, 5), np.arange(count) + 0.5) / count) / count
    assert table_of(blurred) == pytest.approx(phases @ expected @ phases.T, abs=6e-4)


@pytest.mark.parametrize("sigma", [0.004, 0.02, 0.05])
def test_a_right_angle_is_rounded_as_in_closed_form(sigma):
    """A blurred quadrant is Φ(x/σ) Φ(y/σ), which is one half on the diagonal at Φ = √½."""
    (rod,) = fabricate(Cell(2 * SQUARE, 1, (box(0, 1, 1, 2),)), Fabrication(sigma)).shapes
    inset = brentq(lambda t: ndtr(t) - 0.5**0.5, 0, 1)
    assert polygon_of(rod).distance(shapely.Point(0.5, 0.5)) == pytest.approx(
        2**0.5 * inset * sigma, rel=0.01
    )
    tail = quad(lambda x: brentq(lambda y: ndtr(x) * ndtr(y) - 0.5, -1, 1), inset, 7)[0]
    assert 1 - polygon_of(rod).area == pytest.approx(4 * sigma**2 * (inset**2 + 2 * tail), rel=0.01)


@pytest.mark.parametrize(
    ("radius", "sigma"), [(0.3, 0.005), (0.3, 0.011), (0.2, 0.1), (0.12, 0.1), (0.3, 0.1)]
)
def test_an_isolated_circle_stays_a_circle_on_which_the_blurred_solid_is_one_half(radius, sigma):
    (hole,) = fabricate(Cell(SQUARE, 2, (circle(radius, 1, (0.4, 0.3)),)), Fabrication(sigma)).shapes
    assert isinstance(hole, EllipticRegion) and hole.center == pytest.approx((0.4, 0.3))

    def slice_at(x):
        gaussian = np.exp(-(((x - hole.radii[0]) / sigma) ** 2) / 2) / (sigma * np.sqrt(2 * np.pi))
        return gaussian * (2 * ndtr(np.sqrt(radius**2 - x**2) / sigma) - 1)

    assert quad(slice_at, max(-radius, radius - 8 * sigma), radius)[0] == pytest.approx(0.5, abs=5e-5)


@settings(max_examples=8)
@given(st.floats(0.2, 0.8), st.floats(-1, 1), BLURS)
def test_a_grating_keeps_its_full_height_lines(width, x, sigma):
    (line,) = fabricate(Cell(SQUARE, 1, (box(x, width, 1, 2),)), Fabrication(sigma, 0.01)).shapes
    centers = np.arange(-2, 3)
    edge = brentq(
        lambda t: np.diff(ndtr((t - centers + [[-width / 2], [width / 2]]) / sigma), axis=0).sum() - 0.5,
        0,
        0.5,
    )
    assert len(line.vertices) == 4
    assert polygon_of(line).bounds == pytest.approx((x - edge - 0.01, -0.5, x + edge + 0.01, 0.5), abs=1e-7)


@pytest.mark.parametrize("sigma", [0.03, 0.087, 0.15])
def test_a_shallow_corrugation_is_filtered_by_the_transform_of_the_gaussian(sigma):
    """To first order in its depth, the blur multiplies the wall's first harmonic by exp(−2π²σ²)."""
    beam = Cell(BEAM, 1, (box(0, 1, 1.5, 2, y=0.4), box(0, 0.5, 1.502, 2, y=0.4)))
    blurred = fabricate(beam, Fabrication(sigma))
    assert table_of(blurred)[5, 4] / table_of(beam)[5, 4] == pytest.approx(
        np.exp(-2 * (np.pi * sigma) ** 2), rel=2e-4
    )
    (shape,) = blurred.shapes
    assert polygon_of(shape).centroid.y == pytest.approx(0.4) and len(shape.vertices) < 120


@settings(max_examples=15)
@given(st.floats(0.3, 0.7), st.floats(1.6, 1.9), st.sampled_from([0, 0.3, 0.5]), PROCESSES)
def test_a_fabricated_beam_joins_its_periodic_images(width, height, x, process):
    beam = fabricate(Cell(BEAM, 1, (box(0, 1, 1.4, 2), box(x, width, height, 2))), process)
    assert component_counts(beam) == {2: (0, 1, 0, 1)}


SYMMETRIC = {
    "C6v": lambda size, at: Cell(TRIANGULAR, 12, (regular_polygon(6, size, 1, at),)),
    "C3v": lambda size, at: Cell(TRIANGULAR, 12, (regular_polygon(3, size + 0.1, 1, at),)),
    "C4v": lambda size, at: Cell(
        SQUARE, 12, (box(at[0], 2 * size, size, 1, at[1]), box(at[0], size, 2 * size, 1, at[1]))
    ),
    "C2v": lambda size, at: Cell(
        BEAM, 1, (box(0, 1, 1.3, 12, at[1]), box(at[0], size, 1.7, 12, at[1]), circle(size, 1, at))
    ),
    "C2": lambda size, at: Cell(SQUARE, 12, (EllipticRegion(at, (size, 0.22), 1, 0.4),)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SYMMETRIC)
@settings(max_examples=15)
@given(st.floats(0.3, 0.47), st.tuples(st.floats(-1, 1), st.floats(-1, 1)), PROCESSES)
def test_the_symmetry_of_the_drawing_is_kept(name, size, center, process):
    assert find_symmetry(medium_of(fabricate(SYMMETRIC[name](size, center), process)))[1].name == name


@pytest.mark.parametrize("varied", [0, 1, 2])
def test_finite_differences_are_smooth(varied):
    def area(step):
        blur, error, width = np.array([0.06, 0.02, 0.5]) + step * np.eye(3)[varied]
        return solid_area(fabricate(Cell(SQUARE, 2, (box(0, width, 0.6, 1),)), Fabrication(blur, error)))

    slopes = np.diff([area(2.5e-4 * step) for step in range(10)])
    assert np.abs(np.diff(slopes, 2)).max() < 0.003 * np.abs(slopes).min()


def test_a_vanishing_blur_changes_nothing_and_a_large_one_leaves_the_majority():
    cell = Cell(SQUARE, 1, (box(0, 0.6, 0.6, 2),))
    for sigma in (1e-300, 1e-5, 2e-3):
        assert table_of(fabricate(cell, Fabrication(sigma))) == pytest.approx(
            table_of(cell), abs=4 * sigma**2
        )
    for width, left in ((0.6, 1), (0.8, 2)):
        for sigma in (0.5, 50):
            assert fabricate(
                Cell(SQUARE, 1, (box(0, width, width, 2),)), Fabrication(sigma, 0.1)
            ).epsilons == (left,)
