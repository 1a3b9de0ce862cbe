"""Known optical constants, written with random habits, are read right or refused. None is misread."""

import numpy as np

from fabkit.materials.tables import read_index_table
from tests.core.tables.messy import Known, messy
from tests.core.tables.test_messy_tables import outcomes


def constants(rng):
    nm = rng.choice([400, 900, 990, 1500]) + rng.choice([1, 10, 50]) * np.arange(rng.choice([3, 5, 12, 40]))
    nm = nm[:: rng.choice([1, 1, -1])]
    n = np.array([rng.randrange(110, 400) / 100 for _ in nm])
    k = np.array([rng.randrange(50) / 100 for _ in nm]) * (lossy := rng.random() < 0.8)
    unit, scale, decimals = rng.choice([("nm", 1, 0), ("nm", 1, 1), ("µm", 1e-3, 3), ("Å", 10, 0)])
    axis = Known(rng.choice(["Wavelength", "λ"]), unit, (nm * scale).round(3).tolist(), decimals)
    if rng.random() < 0.3:
        names, parts, decimals = rng.choice([("eps1", "eps2"), ("e1", "e2")]), (n**2 - k**2, 2 * n * k), 4
    else:
        names, parts, decimals = rng.choice([("n", "k"), ("Index", "Extinction")]), (n, k), rng.choice([2, 3])
    values = [
        Known(name, "", part.round(4).tolist(), decimals) for name, part in zip(names, parts, strict=True)
    ]
    written = messy(rng, [axis, *(values[:: rng.choice([1, 1, -1])] if lossy else values[:1])])

    def check():
        table = read_index_table(written.file)
        np.testing.assert_allclose([table.n[0], table.k[0]], [np.sort(nm)] * 2)
        np.testing.assert_allclose(table.index(nm * 1.0), n + 1j * k)
        return table.notices

    return written, check


def test_a_known_material_is_read_right_or_refused():
    assert outcomes(constants, range(150))["read"] >= 140
