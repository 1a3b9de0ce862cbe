"""Fixtures that shorten what no key of a spec can."""

from contextlib import ExitStack
from functools import partial

import numpy as np
import pytest

from fabkit.core.threads import single_blas_thread
from fabkit.report.blocks import Picture

ROUGH = 0.02

_IMAGES = {}


@pytest.fixture(autouse=True)
def few_renders(request, monkeypatch):
    """Outside the report's own tests, every figure is built, and the first of each sort is rasterised."""
    if request.node.nodeid.startswith(("tests/report", "tests/cli")):
        return
    from fabkit.report import drawing

    def png_bytes(block):
        figure = drawing.figure_of(block)
        if isinstance(block, Picture):
            sort = block.name, getattr(block.draw, "func", block.draw).__code__
        else:
            sort = block.name, *(series.label for series in block.series)
        if sort not in _IMAGES:
            _IMAGES[sort] = figure._repr_png_()
        return _IMAGES[sort]

    monkeypatch.setattr("fabkit.report.page.png_bytes", png_bytes)


@pytest.fixture
def rough_winner(monkeypatch):
    """A pixel search verifies its cells, and solves its winner, to 2%."""
    from fabkit.crystals.pixels import pixel_search, verify

    bands = partial(pixel_search.Bands, accuracy=ROUGH, points_per_segment=3)
    monkeypatch.setattr(verify, "solve_crystal", partial(verify.solve_crystal, accuracy=ROUGH))
    monkeypatch.setattr(verify, "_RANKING_ACCURACY", ROUGH)
    monkeypatch.setattr(pixel_search, "Bands", bands)


@pytest.fixture
def near_cutoff(monkeypatch):
    """A waveguide is solved at three k-points."""
    for module in ("solvers.slab.defects.waveguide", "crystals.defects.solve"):
        monkeypatch.setattr(f"fabkit.{module}.K_POINTS", np.array([0.45, 0.475, 0.5]))


@pytest.fixture
def quickly(rough_winner, near_cutoff):
    pass


@pytest.fixture(autouse=True)
def one_blas_thread(request):
    """For tests that call solvers outside a job: more threads only spin, and starve the other workers."""
    with ExitStack() as held:
        if request.node.nodeid.startswith(("tests/solvers/pwe", "tests/solvers/slab", "tests/crystals")):
            import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)

            held.enter_context(single_blas_thread())
        yield
