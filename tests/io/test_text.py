import bz2
import gzip
import logging
import os
import re
import struct
import subprocess
import sys
import threading
import tracemalloc
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from spa_cli.errors import DataError
from spa_cli.io import text
from spa_cli.io.text import read_lines
from spa_cli.io.zstd import zstd

LINES = ["IID\tsite", "", "007\tZürich", "008\tSão Paulo"]
TEXT = "\n".join(LINES) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "file").write_bytes(content)
        return [line for _, line in read_lines(str(tmp_path / "file"))]

    return read


def bgzf_block(content):
    deflated = zlib.compress(content, wbits=-15)
    header = bytes.fromhex("1f8b08040000000000ff060042430200")
    trailer = struct.pack("<II", zlib.crc32(content), len(content))
    return header + struct.pack("<H", len(deflated) + 25) + deflated + trailer


def test_lines_are_numbered_from_one(tmp_path):
    (tmp_path / "file").write_text("a\n\nb")
    assert list(read_lines(str(tmp_path / "file"))) == [(1, "a"), (2, ""), (3, "b")]


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("compress", [bytes, gzip.compress, zstd.compress])
def test_unicode_encodings(read, mark, encoding, compress):
    assert read(compress((mark + TEXT).encode(encoding))) == LINES


@pytest.mark.parametrize(
    ("encoding", "line"),
    [
        ("cp1252", "Zürich\tSão Paulo\tGröße"),
        ("cp1251", "Москва\tНовосибирск\tЕкатеринбург\tмужской\tженский"),  # noqa: RUF001
        ("cp932", "東京\tおおさか\tサッポロ\t男性\t女性"),
        ("gbk", "性别\t男\t女"),
        ("cp949", "성별\t남\t여"),
        ("cp1251", "да\tнет"),  # noqa: RUF001
        ("cp1250", "Příští\tvěk"),
    ],
)
def test_code_page_is_guessed_and_logged(read, caplog, encoding, line):
    caplog.set_level(logging.INFO)
    assert read(f"header\n{line}\n".encode(encoding)) == ["header", line]
    assert "is not UTF-8" in caplog.text


def test_code_page_first_shown_after_several_chunks(read):
    assert read(b"plain line\n" * 300_000 + "Zoë".encode("cp1252"))[-2:] == ["plain line", "Zoë"]


def test_one_stray_byte_does_not_garble_utf8(read):
    assert read(TEXT.encode() + "Zoë".encode("cp1252")) == [*LINES, "Zoë"]


@given(
    st.text("ab\té漢😀\r\n\x0c\u2028", max_size=40),
    st.sampled_from(["utf-8", "utf-16"]),
    st.sampled_from([bytes, gzip.compress, zstd.compress]),
    st.integers(16, 40),
)
def test_chunk_boundaries_do_not_show(read, monkeypatch, ending, encoding, compress, chunk_bytes):
    monkeypatch.setattr(text, "_CHUNK_BYTES", chunk_bytes)
    content = "x" * 1030 + ending
    expected = re.split("\r\n|\r|\n", content)
    if not expected[-1]:
        expected.pop()
    assert read(compress(content.encode(encoding))) == expected


def test_empty_file_has_no_lines(read):
    assert read(b"") == read(gzip.compress(b"")) == []


def test_bgzf_needs_its_end_marker(read):
    blocks = bgzf_block(b"a\nb") + bgzf_block(b"c\n")
    assert read(blocks + bgzf_block(b"")) == ["a", "bc"]
    with pytest.raises(DataError, match="truncated"):
        read(blocks)


@given(st.lists(st.sampled_from([0, 1, 7, 600_000]), min_size=1, max_size=4), st.integers(5, 60))
def test_zstd_frames_are_joined(read, monkeypatch, sizes, chunk_bytes):
    monkeypatch.setattr(text, "_CHUNK_BYTES", chunk_bytes)
    to_skip = bytes.fromhex("502a4d180400000000000000")
    frames = [to_skip + zstd.compress(b"ab" * size + b"\n") for size in sizes]
    assert read(b"".join(frames)) == ["ab" * size for size in sizes]


@given(st.lists(st.integers(0, 2100), min_size=1, max_size=5), st.integers(16, 900))
def test_the_first_line_past_the_limit_is_named(read, monkeypatch, lengths, chunk_bytes):
    monkeypatch.setattr(text, "_CHUNK_BYTES", chunk_bytes)
    monkeypatch.setattr(text, "MOST_LINE_CHARACTERS", 2000)
    lines = ["x" * length for length in [2000, *lengths]]
    assert read("\n".join([line[:2000] for line in lines] + ["end"]).encode())[-1] == "end"
    first = next(n for n, length in enumerate([*lengths, 2001], 2) if length > 2000)
    with pytest.raises(DataError, match=f"line {first}: .*limit of 2,000"):
        read("\n".join([*lines, "x" * 2001]).encode())


@pytest.mark.parametrize("compress", [gzip.compress, zstd.compress])
def test_a_line_of_gigabytes_is_refused_in_little_memory(read, compress):
    content = compress(b"x" * 10_000_000) * 300
    tracemalloc.start()
    with pytest.raises(DataError, match=r"line 1: .*limit of 100,000,000"):
        read(content)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150e6


@pytest.mark.parametrize("compress", [gzip.compress, zstd.compress])
def test_compressed_text_cut_anywhere_is_an_error(read, compress):
    whole = compress(TEXT.encode())
    for size in range(2 if compress is gzip.compress else 4, len(whole)):
        with pytest.raises(DataError, match="truncated"):
            read(whole[:size])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (bytes(range(256)), "binary data"),
        (bytes(range(1, 256)), "binary data"),
        (b"\x6c\x1b\x01\xff\xff", "PLINK .bed"),
        (bz2.compress(b"a\n"), "bzip2"),
        (gzip.compress(b"a\n") + b"junk", "damaged gzip"),
        (zstd.compress(b"a\n") + b"some junk", "damaged zstd"),
        (TEXT.encode("utf-16")[:-1], "truncated"),
    ],
)
def test_what_is_not_text_is_named(read, content, cause):
    with pytest.raises(DataError, match=cause):
        read(content)


@pytest.mark.parametrize(("name", "cause"), [("absent", "does not exist"), ("", "is a directory")])
def test_unreadable_paths(tmp_path, name, cause):
    with pytest.raises(DataError, match=cause):
        list(read_lines(str(tmp_path / name)))


def test_a_pipe(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    content = gzip.compress(TEXT.encode("utf-16"))
    threading.Thread(target=pipe.write_bytes, args=(content,), daemon=True).start()
    assert [line for _, line in read_lines(str(pipe))] == LINES


@given(
    st.sampled_from([b"", b"\x1f\x8b", b"(\xb5/\xfd", b"\xff\xfe", b"\xef\xbb\xbf", b"a\0"]),
    st.binary(),
)
def test_any_bytes_give_clean_lines_or_a_message(read, start, rest):
    try:
        assert not set("".join(read(start + rest))) & set("\0\r\n")
    except DataError as error:
        assert "file" in str(error)


def test_plain_text_needs_no_heavy_library():
    code = (
        "import sys; from spa_cli.io.text import read_lines; list(read_lines(sys.argv[1]));"
        "sys.exit('numpy' in sys.modules or 'charset_normalizer' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code, __file__], check=False).returncode == 0
