from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabkit.core.errors import InputError
from fabkit.core.files import InputFile
from fabkit.spectra.readers import parse_spectrum
from fabkit.spectra.series import template
from tests.spectra.series.files import ocean

AXIS = np.linspace(500, 800, 64)


def rows(form, seed):
    noise = np.random.default_rng(seed).uniform(size=(3, 64))
    return "".join(
        form.format(x, 2000 + 900 * a, 30 + b, 5000 + c) for x, a, b, c in zip(AXIS, *noise, strict=True)
    )


FORMS = {
    "bare": lambda seed: rows("{:.2f} {:.4e}\n", seed),
    "csv": lambda seed: (
        f"\ufeff# Time (s): {seed}\r\nwavelength_nm,counts\r\n" + rows("{:.2f},{:.2f}\r\n", seed)
    ),
    "no last break": lambda seed: rows("{:.2f}\t{:.2f}\n", seed)[:-1],
    "decimal commas": lambda seed: "nm;counts\n" + rows("{:.2f};{:.2f}\n", seed).replace(".", ","),
    "ocean": lambda seed: ocean(rows("{:.2f}\t{:.2f}\n", seed), f"16:23:0{seed}", 64),
    "with scans": lambda seed: (
        "nm,sample counts,dark counts,reference counts\n" + rows("{:.2f},{:.2f},{:.2f},{:.2f}\n", seed)
    ),
}


def outcome(parse, name, text):
    try:
        found = parse(InputFile(Path(name), text.encode()))
    except InputError as error:
        return str(error)
    return found.name, [
        repr((one.name, one.quantity, one.y_unit, one.x_unit, one.exposure_s, one.x.tolist(), one.y.tolist()))
        + repr(one.counts and [np.asarray(scan).tolist() for scan in vars(one.counts).values()])
        for one in found.spectra
    ]


@pytest.mark.parametrize("form", FORMS)
def test_later_files_skip_the_general_reader_and_read_the_same(form, monkeypatch):
    general, reader = [], template.SeriesReader()
    monkeypatch.setattr(
        template, "parse_spectrum", lambda file: general.append(file.name) or parse_spectrum(file)
    )
    for seed in range(3):
        file = f"s{seed}.txt", FORMS[form](seed)
        assert outcome(reader.parse, *file) == outcome(parse_spectrum, *file)
    assert general == ["s0.txt"]


@settings(max_examples=60)
@given(st.sampled_from(sorted(FORMS)), st.randoms(use_true_random=False))
def test_a_changed_file_is_read_or_refused_as_the_general_reader_would(form, random):
    text, reader = FORMS[form](1), template.SeriesReader()
    reader.parse(InputFile(Path("s0.txt"), FORMS[form](0).encode()))
    place, new = random.randrange(len(text)), random.choice(["", *"7,.; \t\n-e#x_", "nan", None])
    text = text[:place] if new is None else text[:place] + new + text[place + random.randrange(3) :]
    assert outcome(reader.parse, "s1.txt", text) == outcome(parse_spectrum, "s1.txt", text)


def test_another_exposure_is_not_taken_from_the_first_file():
    reader = template.SeriesReader()
    texts = FORMS["ocean"](0), FORMS["ocean"](1).replace("(sec): 2", "(sec): 4")
    found = [reader.parse(InputFile(Path("s.txt"), text.encode())) for text in texts]
    assert [one.spectra[0].exposure_s for one in found] == [2, 4]


@pytest.mark.parametrize("cell", ["30.000.243", "\r30.243"])
def test_a_cell_that_the_general_reader_refuses_is_not_read_from_a_template(cell):
    reader, lines = template.SeriesReader(), rows("{0:.3f}\t{2:.3f}\n", 0).splitlines()
    reader.parse(InputFile(Path("s0.txt"), "\n".join(lines).encode()))
    lines[20] = f"{AXIS[20]:.3f}\t{cell}"
    text = "\n".join(lines)
    assert outcome(reader.parse, "s1.txt", text) == outcome(parse_spectrum, "s1.txt", text)
