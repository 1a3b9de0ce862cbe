import pytest

from fabkit.core.errors import InputError
from fabkit.core.text import decode_text, excerpt
from tests.spectra.files import saved

TEXT = "Wellenlänge (µm);R\n0,4;0,25\n"


@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be", "cp1252"],
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends_give_the_same_text(encoding, line_end):
    assert decode_text(saved(TEXT.replace("\n", line_end).encode(encoding))) == TEXT


@pytest.mark.parametrize(
    ("words", "encoding"), [("コメント情報", "cp932"), ("Длина волны, коэффициент отражения", "cp1251")]
)
def test_other_scripts_are_found_even_in_a_footer(words, encoding):
    text = "400,1\n" * 20_000 + words
    assert decode_text(saved(text.encode(encoding))) == text


@pytest.mark.parametrize("rows", [1, 300])
@pytest.mark.parametrize(
    ("heading", "encoding"),
    [
        ("Wavelength (µm),R", "cp1252"),
        ("time (s),J (mA/cm²),T (°C)", "cp1252"),
        ("µ→±∞,Γ", "utf-8"),
        ("波長 (μm),透過率", "utf-8"),
        ("波長 (μm),透過率", "cp932"),
        ("波长(nm),反射率(%)", "gb18030"),
        ("波長(nm),反射率(%)", "cp950"),
        ("파장(nm),반사율(%)", "cp949"),
        ("Длина волны (мкм),Пропускание", "cp1251"),
    ],
)
def test_a_heading_that_sets_a_unit_or_a_quantity_survives(heading, encoding, rows):
    text = f"{heading}\n" + "400.25,0.125\n" * rows
    assert decode_text(saved(text.encode(encoding))) == text


def test_padding_is_not_binary():
    assert decode_text(saved(b"name\0\n" + b"1,2\n" * 30 + b"\x1a")) == "name \n" + "1,2\n" * 30


@pytest.mark.parametrize("data", [bytes(range(256)), b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", b"\xff\xfea\0b"])
def test_binary_is_refused_by_name(data):
    with pytest.raises(InputError, match=r"scan\.txt"):
        decode_text(saved(data))


def test_an_excerpt_is_one_short_line():
    assert excerpt("a\n b" + "c" * 100, 6) == "'a bcc…'"
