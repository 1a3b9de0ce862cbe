"""Known tables, written with random habits, are read right or refused. None is misread."""

import contextlib
import random
from collections import Counter

import numpy as np
import pytest

from fabkit.core.archive import unpack
from fabkit.core.errors import InputError
from fabkit.core.tables import read_table
from fabkit.core.text import decode_text
from fabkit.etch.calibrate.runs import read_runs
from fabkit.spectra.prepare import prepare, read_target
from fabkit.spectra.readers import parse_spectrum
from tests.core.tables.messy import Known, messy
from tests.spectra.files import saved, zipped
from tests.spectra.readers.test_bad_files import mutate


def curve(rng, names, counts):
    count, step = rng.choice(counts), rng.choice([1, 2, 10, 0.5])
    nm = rng.choice([400, 900, 990, 1500]) + step * np.arange(count)[:: rng.choice([1, 1, -1])]
    fractions = np.array([rng.randrange(100, 950) / 1000 for _ in nm])
    unit, scale, decimals = rng.choice(
        [("nm", 1, 1), ("nm", 1, 3), ("µm", 1e-3, 4), ("nm", 1, int(step < 1))]
    )
    axis = Known(
        rng.choice(["Wavelength", "wavelength", "λ"]), unit, (nm * scale).round(4).tolist(), decimals
    )
    unit, scale, decimals = rng.choice([("%", 100, 1), ("%", 100, 3), ("", 1, 3)])
    values = Known(rng.choice(names), unit, (fractions * scale).round(3).tolist(), decimals)
    order = np.argsort(nm)
    return messy(rng, [axis, values]), values.name[0], np.array([nm[order], fractions[order]])


def spectrum(rng):
    written, quantity, known = curve(rng, ["R", "Reflectance", "T", "Transmittance"], [5, 12, 40, 40, 330])

    def check():
        found = prepare(parse_spectrum(written.file))
        assert found.quantity == quantity
        np.testing.assert_allclose([found.wavelength_nm, found.values], known)
        return found.notices

    return written, check


def target(rng):
    written, _, known = curve(rng, ["R", "Reflectance"], [3, 4, 8, 25])

    def check():
        found = read_target(parse_spectrum(written.file))
        np.testing.assert_allclose([found.wavelength_nm, found.values], known)
        return found.notices

    return written, check


def runs(rng):
    current = np.array(rng.sample(range(10, 200, 5), rng.choice([2, 3, 5, 9])))
    time_s = np.array([6 * rng.randrange(3, 250) for _ in current])
    thickness_nm = (0.8 * current * time_s).round(-1)
    porosity = (0.5 + current / 800).round(2)
    columns = [
        (["J", "Current density"], current, [("mA/cm2", 1, 0), ("mA/cm²", 1, 1)]),
        (["Time", "Etch time"], time_s, [("s", 1, 0), ("min", 1 / 60, 1)]),
        (["Thickness", "Depth"], thickness_nm, [("nm", 1, 0), ("µm", 1e-3, 2), ("um", 1e-3, 3)]),
        (["Porosity"], porosity, [("", 1, 2), ("%", 100, 0)]),
    ]
    known = []
    for names, values, units in rng.sample(columns, 4) if rng.random() < 0.3 else columns:
        unit, scale, decimals = rng.choice(units)
        known.append(Known(rng.choice(names), unit, (values * scale).round(3).tolist(), decimals))
    written = messy(rng, known)

    def check():
        found, notices = read_runs(read_table(written.file))
        read = [[one.current_density, one.time_s, one.thickness_nm, one.porosity] for one in found]
        np.testing.assert_allclose(np.transpose(read), [current, time_s, thickness_nm, porosity])
        return notices

    return written, check


def outcomes(sort, seeds):
    counts = Counter()
    for seed in seeds:
        written, check = sort(random.Random(seed))
        try:
            said = " ".join(notice.message for notice in check())
        except InputError as error:
            assert written.file.name in str(error)
            counts["refused"] += 1
        else:
            assert written.extra is None or written.extra in said, seed
            counts["read"] += 1
    return counts


def survives(sort, seeds):
    """How many readings of the mutated files succeed; the others raise an `InputError`."""
    read = 0
    for seed in seeds:
        rng = random.Random(seed)
        file = sort(rng)[0].file
        if file.name.endswith("xlsx"):
            parts = unpack(file)
            sheet = max(part for part in parts if "worksheets/" in part)
            data = zipped(parts | {sheet: mutate(parts[sheet], rng)})
        else:
            data = mutate(decode_text(file).encode(), rng)
        with contextlib.suppress(InputError):
            prepare(parse_spectrum(saved(data)))
            read += 1
        with contextlib.suppress(InputError):
            read_runs(read_table(saved(data)))
            read += 1
    return read


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("sort", [target, runs])
def test_mutated_tables_raise_only_input_errors(sort):
    assert 0 < survives(sort, range(60)) < 120


@pytest.mark.parametrize("sort", [spectrum, target, runs])
def test_a_known_table_is_read_right_or_refused(sort):
    assert outcomes(sort, range(100))["read"] >= 90
