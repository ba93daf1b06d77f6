"""tracks.csv as spreadsheets save it."""

import pytest

from lightning_posm import InputError
from lightning_posm.data.origins import read_origins

TRACKS = ["Björk - One", "B, C - Two"]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('track,origin\nBjörk - One,live\n"B, C - Two",midi\n', "utf-8"),
        ("Track;Origin\r\nBjörk - One;live\r\nB, C - Two;midi\r\n", "cp1252"),
        ("split\t ORIGIN \ttrack\n\ntrain\tlive\tbjörk - one \ntrain\tmidi\tB, C - Two", "utf-16"),
        ("Our corpus;;\n;;\ntrack; origin;\nBjo\u0308rk - One; live;\nB, C - Two; midi;\n;;\n", "utf-8-sig"),
    ],
)
def test_any_delimiter_case_spacing_title_and_encoding(tmp_path, caplog, text, encoding):
    (tmp_path / "tracks.csv").write_bytes(text.encode(encoding))
    assert read_origins(tmp_path / "tracks.csv", TRACKS) == dict(zip(TRACKS, ["live", "midi"], strict=True))
    assert not caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("song,source\na,b", "no columns named track and origin"),
        ("track,origin\n,\n", "no row with both"),
        ("track,origin\nOne.wav,live", "matches no track"),
    ],
)
def test_a_table_of_no_use_is_named_with_the_cause(tmp_path, caplog, text, cause):
    (tmp_path / "tracks.csv").write_text(text)
    assert read_origins(tmp_path / "tracks.csv", TRACKS) == {}
    assert cause in caplog.text


def test_an_open_quote_drops_no_row(tmp_path):
    (tmp_path / "tracks.csv").write_text('track,origin,notes\na,x,"12 inch\nb,y,\nc,y,\n')
    with pytest.raises(InputError, match="quot"):
        read_origins(tmp_path / "tracks.csv", ["a", "b", "c"])
