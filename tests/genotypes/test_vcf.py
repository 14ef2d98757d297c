"""The records of VCF and BCF, sound and damaged."""

import bz2
import gzip
import io
import logging
import os
import resource
import sys
import tempfile
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from spa_cli.errors import DataError
from spa_cli.genotypes.model import HALF_ALT, HALF_OTHER, MISSING
from spa_cli.genotypes.vcf import header, records, source, spool
from spa_cli.io import gzip as bgzf
from tests.genotypes.builders import Row, default_rows, save_vcf, vcf_text, write_vcf
from tests.genotypes.reading import (
    VCF_FORMS,
    decode,
    expected,
    load,
    open_files,
    random_genotypes,
    read,
    read_with_cyvcf2,
    site_names,
)

SMALL = [[0, 1, 2], [1, 0, -1], [0, 0, 1]]
TEXT = vcf_text(SMALL)
TRUTH = expected(SMALL, default_rows(3))
DEPTH = '##FORMAT=<ID=DP,Number=1,Type=Integer,Description="Depth">'
ALLELES = st.sampled_from("000012.")
CALLS = ALLELES | st.tuples(ALLELES, st.sampled_from("/|"), ALLELES).map("".join)
RUNS = st.builds(
    lambda call, count: [call] * count, st.sampled_from(["0/0", "0|0"]), st.integers(0, 9)
)
LINES = st.lists(RUNS | st.lists(CALLS, max_size=3), max_size=12).map(
    lambda runs: ([call for run in runs for call in run] + ["0/0"] * 41)[:41]
)


@pytest.fixture(scope="module")
def large():
    genotypes = random_genotypes(500, 3000)
    return vcf_text(genotypes), expected(genotypes, default_rows(500))


@given(calls=st.lists(LINES, min_size=2, max_size=2), suffix=st.sampled_from(["", ":17"]))
def test_both_scanners_agree_with_cyvcf2(calls, suffix, tmp_path):
    cells = [[call + suffix for call in line] for line in calls]
    rows = [Row(chrom, 5, alt="C,G") for chrom in "1X"]
    text = vcf_text(cells, rows, meta=[DEPTH], keys="GT:DP" if suffix else "GT")
    plain = save_vcf(tmp_path / "data.vcf", text)
    twin = read_with_cyvcf2(plain)
    assert read(vcf=plain) == twin
    assert read(vcf=save_vcf(tmp_path / "data.bcf", text, "bcf")) == twin


@pytest.mark.parametrize("form", ["plain", "bcf"])
def test_haploid_and_half_calls(form, tmp_path):
    calls = ["0", "1", ".", "./.", "0/.", "./1", ".|0"]
    path = write_vcf(tmp_path / "data", [calls, calls], [("1", 5), ("chrX", 5)], form=form)
    assert read(vcf=path) == [
        ("1:5:A:C", [0, 2, MISSING, MISSING, HALF_OTHER, HALF_ALT, HALF_OTHER]),
        ("chrX:5:A:C", [0, 2, MISSING, MISSING, 0, 2, 0]),
    ]


@pytest.mark.parametrize("form", ["plain", "bcf"])
def test_allele_numbers_of_several_digits(form, tmp_path):
    alts = ",".join("A" + "C" * length for length in range(1, 131))
    path = write_vcf(
        tmp_path / "data", [["0/130", "13/70", "."]], [Row("1", 5, alt=alts)], form=form
    )
    assert read(vcf=path) == read_with_cyvcf2(path)


def test_gt_may_follow_other_fields_or_give_a_first_phase(tmp_path):
    text = vcf_text([["9:0/1", "0/0", "7:|1|1", ".:0/0"]], keys="DP:GT")
    assert read(vcf=save_vcf(tmp_path / "data", text)) == [("1:100:A:C", [1, MISSING, 2, 0])]


@pytest.mark.parametrize("form", ["plain", "gzip", "indexed"])
@pytest.mark.parametrize(
    "text",
    [
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\n\n"),
        TEXT + " \n\t\r\n",
        TEXT.replace("\n", "\t\n"),
        TEXT.rstrip("\n"),
        "\ufeff" + TEXT,
    ],
    ids=["crlf", "blank", "trailing-blank", "trailing-tab", "no-line-end", "bom"],
)
def test_how_a_file_was_saved_is_harmless(text, form, tmp_path):
    assert read(vcf=save_vcf(tmp_path / "data", text, form)) == TRUTH


@pytest.mark.parametrize("form", ["plain", "indexed"])
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1\t200", "junk\n1\t200", "'junk' has 1 tab-separated column, but the header has 12"),
        ("./.", "./.\t0/0", "'1 200 .* has 13 tab-separated columns"),
        ("\t./.", "", "'1 200 .* has 11 tab-separated columns"),
        ("1\t200", "1\t2e2", "'1 2e2 .* position from 0"),
        ("v2\tA\tC", "v2\tA\t", "1:200 has an empty REF, ALT"),
        ("./.", "0/2", "person 3 at 1:200 names an allele that ALT does not list"),
        ("./.", "0/" + "9" * 30, "person 3 at 1:200"),
        ("./.", "0/0/1", "person 3 at 1:200 has more than two alleles"),
        ("./.", "0/", "person 3 at 1:200 is not a genotype"),
        ("./.", "NA", "person 3 at 1:200 is not a genotype"),
        ("./.", "0.9", "person 3 at 1:200 is not a genotype"),
        ("0/0\t./.", "\t./.", "person 2 at 1:200 is not a genotype"),
    ],
)
def test_a_faulty_line_is_an_error_with_its_place(old, new, message, form, tmp_path):
    path = save_vcf(tmp_path / "data", TEXT.replace(old, new), form)
    with pytest.raises(DataError, match=message) as caught:
        read(vcf=path)
    assert str(caught.value).startswith(f"{path}, line 6: " if form == "plain" else path)


@pytest.mark.parametrize("threads", [1, 2])
def test_lines_are_counted_across_batches_even_if_unwanted(threads, large, tmp_path):
    path = save_vcf(tmp_path / "data", large[0] + "\njunk\n", "bgzf")
    with pytest.raises(DataError, match="line 506: "):
        load(vcf=path, threads=threads, wanted=lambda sites: sites.pos < 0)


@pytest.mark.parametrize(
    ("call", "message"), [("0/1/1", "more than two alleles"), ("0/2", "ALT does not list")]
)
def test_a_faulty_bcf_call_is_an_error(call, message, tmp_path):
    with pytest.raises(DataError, match=f"record 2: the call of person 2 at 1:200 .*{message}"):
        read(vcf=write_vcf(tmp_path / "data", [[0, 1], [0, call]], form="bcf"))


@pytest.mark.parametrize("form", VCF_FORMS)
def test_a_record_without_calls_says_so(form, tmp_path):
    text = vcf_text([["1", "9"]], meta=[DEPTH], keys="DP")
    with pytest.raises(DataError, match=r"has no GT, LGT, DS or GP \(its FORMAT is DP\)"):
        read(vcf=save_vcf(tmp_path / "data", text, form))


@pytest.mark.parametrize("cut", [2, 3, 4, 5, 20])
def test_text_cut_inside_its_last_line_is_an_error(cut, tmp_path):
    with pytest.raises(DataError, match="truncated"):
        read(vcf=save_vcf(tmp_path / "data", TEXT[:-cut]))


@pytest.mark.parametrize("form", VCF_FORMS[1:])
def test_a_truncated_or_corrupt_file_is_an_error(form, large, tmp_path, capfd):
    path = Path(save_vcf(tmp_path / "data", large[0], form))
    whole = path.read_bytes()
    middle = len(whole) // 2
    boundary = middle + bgzf.find_block(whole[middle:])
    for damaged, message in [
        (whole[:boundary], "truncated"),
        (whole[: middle + 1], "truncated"),
        (whole[: -len(bgzf.END_MARKER)], "truncated"),
        (whole[:middle] + b"\x55" * 40 + whole[middle + 40 :], "Copy or make the file again|Mend"),
    ]:
        path.write_bytes(damaged)
        with pytest.raises(DataError, match=message):
            read(vcf=path, threads=2)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("form", ["plain", "bcf"])
@given(edits=st.lists(st.tuples(st.integers(0, 10**6), st.binary(max_size=2)), max_size=3))
def test_random_damage_never_crashes(form, edits, tmp_path, capfd):
    path = Path(save_vcf(tmp_path / "data", TEXT, form))
    data = bytearray(gzip.decompress(path.read_bytes()) if form == "bcf" else path.read_bytes())
    for at, new in edits:
        at = len(data) - 1 - at % len(data)
        data[at : at + 1] = new
    path.write_bytes(data)
    with suppress(DataError):
        assert all(max(codes) <= HALF_ALT for _, codes in read(vcf=path))
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"1\t100\t200\tGENE\n", "not a VCF"),
        (b"\x6c\x1b\x01\xff", "--bfile"),
        (bz2.compress(TEXT.encode()), "bzcat"),
        (gzip.compress(gzip.compress(TEXT.encode())), "compressed twice"),
        (TEXT.encode("utf-16"), "UTF-16"),
        (TEXT.replace("\t", " ").encode(), "with tabs"),
        (TEXT[:60].encode(), "header does not end"),
        (TEXT[: TEXT.index("\tFORMAT\t")].encode(), "no genotypes"),
        (TEXT.replace("P0001", "").encode(), "person 2 has no ID"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_is_no_cohort_is_refused_when_opened(content, message, tmp_path):
    with pytest.raises(DataError, match=message):
        open_files(vcf=save_vcf(tmp_path / "data", content))


def test_an_odd_header_keeps_htslib_quiet(tmp_path, capfd):
    meta = ["##INFO=<ID=A,Type=Odd>", "##INFO=junk", '##INFO=<ID=B,Number=1,Description="b">']
    files = open_files(vcf=write_vcf(tmp_path / "data", SMALL, meta=meta))
    assert files.info_descriptions["B"] == ("1", "b")
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("at", [-8, -4], ids=["crc", "length"])
def test_the_one_corrupt_block_among_many_is_named(at, large, tmp_path):
    path = Path(save_vcf(tmp_path / "data", large[0], "bgzf"))
    data = bytearray(path.read_bytes())
    block = list(bgzf.blocks(iter([bytes(data)])))[50]
    data[block.offset + len(block.data) + at] ^= 1
    path.write_bytes(data)
    with pytest.raises(DataError, match=f"block at byte {block.offset:,} is corrupt"):
        read(vcf=path)


@pytest.mark.parametrize("form", ["bgzf", "bcf"])
@pytest.mark.parametrize("room", [100, 20_000])
def test_a_record_may_be_cut_anywhere_between_pieces(form, room, large, tmp_path, monkeypatch):
    monkeypatch.setattr(source, "PIECE_BYTES", 1 << 16)
    monkeypatch.setattr(source, "_ROOM_BYTES", room)
    assert read(vcf=save_vcf(tmp_path / "data", large[0], form), threads=2) == large[1]


@pytest.mark.parametrize("form", ["gzip", "bcf"])
def test_a_header_past_the_limit_is_refused(form, tmp_path, monkeypatch):
    monkeypatch.setattr(header, "_LONGEST_HEADER_BYTES", 1 << 20)
    path = write_vcf(tmp_path / "data", SMALL, form=form, meta=["##note=" + "x" * (3 << 20)])
    with pytest.raises(DataError, match="header is over 1 MiB long"):
        open_files(vcf=path)


@pytest.mark.parametrize(
    ("filler", "message"),
    [(b"AAAA", "a line is over 64 MiB long. The limit is"), (b"0/0\t", "far more columns")],
)
def test_an_endless_line_is_refused_early_however_many_the_people(tmp_path, filler, message):
    start = vcf_text([[0] * 50_000]).rpartition("\tGT\t")[0] + "\tGT\t"
    path, member = tmp_path / "data", gzip.compress(filler * (1 << 20))
    # A reader that came as far as the end would call the file truncated.
    path.write_bytes(gzip.compress(start.encode()) + (member * 40)[:-1])
    with pytest.raises(DataError, match=message):
        read(vcf=path)


@pytest.mark.parametrize("form", ["gzip", "bgzf", "bcf"])
def test_each_call_adds_to_a_record_s_limit(form, tmp_path, monkeypatch):
    monkeypatch.setattr(records, "SITE_BYTES", 1 << 22)
    meta = ['##FORMAT=<ID=XX,Number=1,Type=String,Description="">']

    def with_calls_of(size):
        text = vcf_text([["0/1:" + "x" * size] * 500], meta=meta, keys="GT:XX")
        return read(vcf=save_vcf(tmp_path / f"data{size}", text, form))

    assert with_calls_of(records.PERSON_BYTES)[0][1] == [1] * 500
    with pytest.raises(DataError, match="KiB for each of its calls"):
        with_calls_of(5 * records.PERSON_BYTES)


def test_a_stream_puts_off_a_few_faults_but_not_many(tmp_path, monkeypatch):
    path = write_vcf(tmp_path / "data", [[0, 1], [0, "0/1/1"], [1, 0], [0, "0/9"]])
    cohort, _ = load(vcf=path)
    assert decode(cohort, 2, wanted=lambda sites: sites.pos % 200 > 0) == [
        ("1:100:A:C", [0, 1]),
        ("1:300:A:C", [1, 0]),
    ]
    cohort.close()
    monkeypatch.setattr(spool, "_MOST_FAULTS", 1)
    with pytest.raises(DataError, match=r"line 6: .* at 1:200"):
        load(vcf=path)


def test_gzip_members_may_be_concatenated(tmp_path):
    data = TEXT.encode()
    content = gzip.compress(data[:-9]) + gzip.compress(data[-9:])
    assert read(vcf=save_vcf(tmp_path / "data", content)) == TRUTH


@pytest.mark.parametrize("form", ["plain", "gzip", "bgzf", "bcf"])
def test_standard_input_and_a_named_pipe(form, large, tmp_path, monkeypatch):
    content = Path(save_vcf(tmp_path / "data", large[0], form)).read_bytes()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert read(vcf="-") == large[1]
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    threading.Thread(target=pipe.write_bytes, args=[content], daemon=True).start()
    assert read(vcf=pipe, threads=2) == large[1]


def test_a_pipe_cut_between_blocks_is_an_error(large, tmp_path, monkeypatch):
    content = Path(save_vcf(tmp_path / "data", large[0], "bgzf")).read_bytes()
    cut = content.removesuffix(bgzf.END_MARKER)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(cut)))
    with pytest.raises(DataError, match="standard input: it is truncated"):
        read(vcf="-")


def test_a_stream_keeps_only_wanted_sites_but_knows_every_chromosome(tmp_path):
    path = write_vcf(tmp_path / "data", SMALL, [("1", 5), ("1", 6), ("chr2", 7)])
    cohort, _ = load(vcf=path, wanted=lambda sites: sites.pos == 6)
    assert site_names(cohort) == ["1:6:A:C"]
    assert cohort.chromosomes == {"1": "1", "2": "chr2"}


@contextmanager
def files_limited_to(n_bytes):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_the_temporary_copy_is_small_unlinked_and_reports_a_full_disk(large, tmp_path, monkeypatch):
    path = save_vcf(tmp_path / "data", large[0])
    read(vcf=path)  # so that no kernel is cached under the limit
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    with files_limited_to(len(large[0]) // 20):
        cohort, _ = load(vcf=path)
    assert not list(scratch.iterdir())
    cohort.close()
    with pytest.raises(DataError, match=r"scratch: cannot keep .* TMPDIR"), files_limited_to(1000):
        load(vcf=path)


@pytest.mark.parametrize(
    ("level", "terminal", "shown"),
    [(logging.INFO, True, True), (logging.WARNING, True, False), (logging.INFO, False, False)],
)
def test_the_bar_needs_a_terminal_and_a_log(level, terminal, shown, tmp_path, monkeypatch, caplog):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    with caplog.at_level(level, "spa_cli"):
        read(vcf=save_vcf(tmp_path / "data", TEXT))
    assert ("Reading data" in screen.getvalue()) == shown
