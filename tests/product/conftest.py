from functools import partial

import pytest

from fabkit.report import drawing
from fabkit.report.blocks import Picture
from tests.product.running import ROUGH

_IMAGES = {}


@pytest.fixture
def quickly(monkeypatch):
    """What no key of a spec can shorten: a pixel search's last solves, and rasterising like figures again."""
    from fabkit.crystals.pixels import pixel_search, verify

    def png_bytes(block):
        figure = drawing.figure_of(block)
        sort = (
            block.name,
            getattr(block.draw, "func", block.draw).__code__ if isinstance(block, Picture) else None,
        )
        if sort not in _IMAGES:
            _IMAGES[sort] = figure._repr_png_()
        return _IMAGES[sort]

    monkeypatch.setattr("fabkit.report.page.png_bytes", png_bytes)
    monkeypatch.setattr(verify, "solve_crystal", partial(verify.solve_crystal, accuracy=ROUGH))
    monkeypatch.setattr(verify, "_RANKING_ACCURACY", ROUGH)
    monkeypatch.setattr(
        pixel_search, "Bands", partial(pixel_search.Bands, accuracy=ROUGH, points_per_segment=3)
    )
