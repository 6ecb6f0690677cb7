import os

import pytest

from fecstream import ArgumentError, Key, SenderConfig

SECRET = bytes(range(32))
LINE = f"fecstream-key-1:{SECRET.hex()}"


def test_a_key_file_is_one_private_line_and_is_never_overwritten(tmp_path):
    path = tmp_path / "key"
    Key(SECRET).write(path)
    with pytest.raises(ArgumentError, match="never overwrites"):
        Key.generate().write(path)
    assert path.read_text() == LINE + "\n"
    assert os.name != "posix" or path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("text", ["{}", "{}\r\n\r\n", "  {} \t\n", '"{}"', "\u00a0{}"])
def test_a_key_survives_editors(tmp_path, encoding, text):
    (tmp_path / "key").write_bytes(text.format(LINE).encode(encoding))
    assert bytes(Key.read(tmp_path / "key")) == SECRET


def test_the_key_option_takes_every_form(tmp_path):
    Key(SECRET).write(tmp_path / "key")
    for form in SECRET, bytearray(SECRET), LINE, LINE.encode(), tmp_path / "key", Key(SECRET):
        assert bytes(SenderConfig(key=form).key) == SECRET


def test_a_key_shows_nowhere(tmp_path):
    config = SenderConfig(key=LINE)
    shown = [repr(config), str(config), config.model_dump_json(), str(config.model_dump())]
    (tmp_path / "cut").write_text(LINE[:-1])
    for mistake in (
        lambda: SenderConfig(key=LINE[:-1]),
        lambda: SenderConfig(key=LINE, loss=0.1, repair=0.1),
        lambda: Key.read(tmp_path / "cut"),
        lambda: Key.read(LINE),
    ):
        with pytest.raises(ArgumentError) as caught:
            mistake()
        shown.append(str(caught.value))
    assert not any(SECRET.hex()[:20] in text or repr(SECRET)[2:20] in text for text in shown)


def test_a_newer_key_format_asks_for_an_upgrade():
    with pytest.raises(ArgumentError, match="upgrade"):
        Key(LINE.replace("-1:", "-2:"))
