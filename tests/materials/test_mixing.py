import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabkit import InputError
from fabkit.materials.indices import index_of
from fabkit.materials.mixing import bruggeman, porous_index
from fabkit.spec.material import Porous

RULES = ("bruggeman", "looyenga", "maxwell-garnett")
SILICON, SILICA, AIR = (np.array([n], complex) for n in (3.9 + 0.02j, 1.46, 1))
WAVELENGTHS = np.array([280.0, 370, 600, 1550])

permittivities = st.builds(complex, st.floats(-30, 30), st.floats(0.01, 30))


@pytest.mark.parametrize("rule", RULES)
def test_the_pure_ends(rule):
    assert porous_index(rule, np.array([0.0, 1.0]), SILICON, AIR) == pytest.approx([SILICON[0], 1])
    full = np.array([1 - 1 / 2.27, 1])
    assert porous_index(rule, full, SILICON, AIR, 1.0, SILICA) == pytest.approx([1.46, 1])


def test_values_worked_by_hand():
    half, host = np.array([0.5]), np.array([8**0.5 + 0j])
    assert porous_index("looyenga", half, host, AIR) ** 2 == pytest.approx(1.5**3)
    assert porous_index("bruggeman", half, host, AIR) ** 2 == pytest.approx((4.5 + 84.25**0.5) / 4)
    assert porous_index("maxwell-garnett", half, host, AIR) ** 2 == pytest.approx(8 * 10 / 20.5)


@given(st.lists(st.tuples(st.floats(0.01, 1), permittivities), min_size=2, max_size=3))
def test_bruggeman_takes_the_passive_root(parts):
    total = sum(share for share, _ in parts)
    root = bruggeman([(np.array([share / total]), np.array([epsilon])) for share, epsilon in parts])[0]
    assert root.imag > 0
    assert abs(sum(share * (epsilon - root) / (epsilon + 2 * root) for share, epsilon in parts)) < 1e-7


@pytest.mark.parametrize("rule", RULES)
def test_full_oxidation_leaves_porous_silica(rule):
    oxidised = Porous(porosity=0.8, mixing=rule, oxidized=1.0, pores="water")
    silica = Porous(porosity=1 - 0.2 * 2.27, mixing=rule, host="SiO2", pores="water")
    assert index_of(oxidised, WAVELENGTHS) == pytest.approx(index_of(silica, WAVELENGTHS), abs=1e-10)


@pytest.mark.parametrize("rule", RULES)
def test_a_trace_of_oxide_changes_little(rule):
    bare, trace = (Porous(porosity=0.6, mixing=rule, oxidized=share) for share in (0.0, 1e-9))
    assert index_of(trace, WAVELENGTHS) == pytest.approx(index_of(bare, WAVELENGTHS), abs=1e-6)


def test_oxide_that_does_not_fit_is_refused():
    with pytest.raises(InputError, match=r"Raise the porosity to 0\.559"):
        index_of(Porous(porosity=0.5, mixing="looyenga", oxidized=1.0), WAVELENGTHS)
