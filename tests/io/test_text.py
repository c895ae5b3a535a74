"""Bytes become the text that the user wrote."""

from pathlib import Path

import pytest

from slsdist import InputError
from slsdist.io.files import read_text

TEXTS = {
    "short": "bus,name\n1,Genève\n",
    "symbols": "a = 1  # 5 € at 20 °C\n",
    "few letters": '{"x":[1,2.5,3]}  é',
    "late": "1,2.5,3\n" * 40_000 + "Zürich\n",
}


def read(data):
    Path("file").write_bytes(data)
    return read_text(Path("file"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("kind", TEXTS)
def test_unicode_is_read_without_a_word(kind, encoding):
    assert read(TEXTS[kind].encode(encoding)) == TEXTS[kind]


@pytest.mark.parametrize("kind", TEXTS)
def test_windows_1252_is_read_with_a_warning(kind):
    with pytest.warns(UserWarning, match="read as Windows-1252"):
        assert read(TEXTS[kind].encode("cp1252")) == TEXTS[kind]


def test_another_code_page_keeps_its_numbers():
    with pytest.warns(UserWarning, match="If names look wrong"):
        assert read("bus,name,load\n1,Piešťany,2.5\n".encode("cp1250")).endswith("any,2.5\n")


@pytest.mark.filterwarnings("error")
def test_the_marks_of_dos_are_dropped():
    assert read(b"a = 1\r\n\x1a") == "a = 1\n"


@pytest.mark.parametrize("data", [bytes(range(256)), b"1,2\n" * 500 + b"\0", "a = 1".encode("utf-16")[:-1]])
def test_what_is_not_text_is_refused(data):
    with pytest.raises(InputError, match=r"not a text file|not valid utf-16"):
        read(data)
