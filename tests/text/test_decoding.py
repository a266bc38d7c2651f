import pytest
from hypothesis import given
from hypothesis import strategies as st

import sobol_dask as sd
from sobol_dask.text import from_spreadsheet_safe, read_text, spreadsheet_safe

TEXT = "# Größe\nTempérature = 1.5\n"


def saved(tmp_path, data):
    (tmp_path / "file").write_bytes(data)
    return tmp_path / "file"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_every_unicode_form_and_line_ending_gives_the_same_text(tmp_path, encoding, newline):
    assert read_text(saved(tmp_path, TEXT.replace("\n", newline).encode(encoding))) == TEXT


def test_a_guessed_code_page_is_owned_up_to(tmp_path):
    with pytest.warns(sd.SobolDaskWarning, match="Windows-1252.*line 2 'Température"):
        assert read_text(saved(tmp_path, TEXT.encode("cp1252"))) == TEXT


def test_a_code_page_in_comments_alone_needs_no_warning(tmp_path):
    assert "n = 4" in read_text(saved(tmp_path, "# Температура\nn = 4 # °C\n".encode("cp1251")))


def test_another_code_page_is_refused_unless_stated(tmp_path):
    path = saved(tmp_path, "a\nТемпература\n".encode("cp1251"))
    with pytest.raises(sd.FileFormatError, match=r"line 2.*Save it as UTF-8"):
        read_text(path)
    assert read_text(path, encoding="cp1251") == "a\nТемпература\n"


@pytest.mark.parametrize(
    ("word", "encoding"),
    [("温", "gbk"), ("温度", "shift_jis"), ("ток", "cp1251"), ("열", "euc-kr")],
)
def test_even_a_short_word_shows_another_code_page(tmp_path, word, encoding):
    with pytest.raises(sd.FileFormatError, match="neither UTF-8"):
        read_text(saved(tmp_path, f"time {word}\n".encode(encoding)))


@pytest.mark.parametrize("word", ["Größe", "ação", "Päästö", "µ²", "«été»", "T [°C]", "à"])
def test_western_words_are_not_taken_for_another_code_page(tmp_path, word):
    with pytest.warns(sd.SobolDaskWarning, match="Windows-1252"):
        assert read_text(saved(tmp_path, word.encode("cp1252"))) == word


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"PK\x03\x04\x14\x00", "workbook"),
        ("a,1.25".encode("utf-16")[:-1], "cut short"),
        ("é\n".encode() + b"\xe9\n", "line 2.*neither UTF-8"),
        (b"a,1\nb,2" + bytes(64), "zero bytes"),
    ],
)
def test_what_is_not_text_is_named(tmp_path, data, message):
    with pytest.raises(sd.FileFormatError, match=message):
        read_text(saved(tmp_path, data))


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(sd.FileFormatError, match=r"absent\.csv: No such file"):
        read_text(tmp_path / "absent.csv")


@given(st.text("'=+-@ \ta1"))
def test_the_spreadsheet_escape_stops_formulas_and_can_be_undone(cell):
    safe = spreadsheet_safe(cell)
    assert not safe.lstrip().startswith(("=", "+", "-", "@"))
    assert from_spreadsheet_safe(safe) == cell
