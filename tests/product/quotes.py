"""Holding a figure in the manual's prose to what the product gives."""

import re

import pytest

from tests.product.manual import ROOT

_NUMBER = r"([-−]?\d(?:[\d,]*\d)?(?:\.\d+)?)"


def quoted(file, phrase):
    """The numbers that stand for each {} of the phrase in the file, however its lines are broken."""
    text = " ".join((ROOT / file).read_text("utf-8").split())
    found = re.search(_NUMBER.join(map(re.escape, phrase.split("{}"))), text)
    assert found, f"{file} no longer says: {phrase}"
    return [number.replace(",", "").replace("−", "-") for number in found.groups()]


def check_quote(file, phrase, *values, rel=0.0):
    """Each value must round to its figure, or else lie within `rel` of it."""
    for figure, value in zip(quoted(file, phrase), values, strict=True):
        rounding = 0.5 * 10.0 ** -len(figure.partition(".")[2])
        assert value == pytest.approx(float(figure), abs=rounding, rel=rel), (
            f"{file} has {figure} in '{phrase}', and fabkit gives {value:.5g}"
        )
