"""Reading by index: only what is needed, and never by a stale one."""

import gzip
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spa_cli.errors import DataError
from spa_cli.genome import Span
from spa_cli.io import gzip as bgzf
from tests.genotypes.builders import Row, save_vcf, vcf_text, write_vcf
from tests.genotypes.reading import decode, expected, load, random_genotypes, read, site_names

INDEXES = {"indexed": ".tbi", "indexed-bcf": ".csi"}


@pytest.fixture
def inflated(monkeypatch):
    """The offset of each block that is inflated."""
    offsets, inflate = [], bgzf.inflate

    def noting(blocks, target):
        offsets.extend(block.offset for block in blocks)
        inflate(blocks, target)

    monkeypatch.setattr(bgzf, "inflate", noting)
    return offsets


def spaced(folder, form, gap):
    rows = [Row("1", gap * number) for number in range(1, 1001)]
    path = write_vcf(folder / "data", random_genotypes(1000, 2000), rows, form=form)
    return load(vcf=path)[0], Path(path).read_bytes().count(bgzf.END_MARKER[:16])


@pytest.mark.parametrize(("form", "gap"), [("indexed", 1), ("indexed", 999), ("indexed-bcf", 999)])
def test_far_spans_read_little_between_them(form, gap, tmp_path, inflated):
    cohort, n_blocks = spaced(tmp_path, form, gap)
    inflated.clear()
    spans = [Span("1", at * gap, (at + 4) * gap) for at in (300, 900)]
    assert len(decode(cohort, 2000, spans)) == 10
    assert len(inflated) < n_blocks / 3


@pytest.mark.parametrize("form", INDEXES)
def test_neighbouring_spans_and_regions_share_their_reading(form, tmp_path, inflated):
    cohort, n_blocks = spaced(tmp_path, form, 3)
    inflated.clear()
    assert len(site_names(cohort, [Span("1", at, at) for at in range(3, 3001, 3)])) == 1000
    assert len(inflated) < 1.4 * n_blocks
    inflated.clear()
    assert (
        sum(len(site_names(cohort, [Span("1", at, at + 599)])) for at in range(1, 3000, 600))
        == 1000
    )
    assert len(inflated) < 1.4 * n_blocks


@pytest.mark.parametrize("form", INDEXES)
def test_records_longer_than_a_block(form, tmp_path):
    genotypes = random_genotypes(12, 70_000)
    rows = [Row("1", number // 2 + 1, alt="CG"[number % 2]) for number in range(12)]
    cohort, n_people = load(vcf=write_vcf(tmp_path / "data", genotypes, rows, form=form))
    for pos in (4, 5, 1, 6, 2, 3):
        pair = slice(2 * pos - 2, 2 * pos)
        found = decode(cohort, n_people, [Span("1", pos, pos)])
        assert found == expected(genotypes[pair], rows[pair])


@pytest.mark.parametrize("form", INDEXES)
@pytest.mark.parametrize(
    "rows",
    [
        [("1", 100), ("1", 200), ("2", 100), ("3", 100)],
        [("1", 100), ("1", 200)],
        [("chr1", 100), ("chr1", 200), ("chr2", 100)],
        [("2", 100), ("2", 200), ("1", 100)],
        [("1", 90_100), ("1", 90_200), ("2", 90_100)],
    ],
    ids=["grown", "shrunk", "renamed", "swapped", "moved"],
)
def test_a_stale_index_is_an_error_though_it_is_newer(form, rows, tmp_path):
    old = write_vcf(tmp_path / "old", [[0, 1]] * 3, [("1", 100), ("1", 200), ("2", 100)], form=form)
    new = write_vcf(tmp_path / "new", [[0, 1]] * len(rows), rows, form=form)
    truth = read(vcf=new)
    shutil.copy(old + INDEXES[form], new + INDEXES[form])
    if form == "indexed-bcf" and rows[0] == ("2", 100):
        assert read(vcf=new) == truth  # a BCF's index holds the header's numbers, which still fit
    else:
        with pytest.raises(DataError, match="stale"):
            load(vcf=new)


def test_a_file_cut_between_blocks_during_the_run_is_an_error(tmp_path):
    cohort, _ = spaced(tmp_path, "indexed", 999)
    whole = (tmp_path / "data").read_bytes()
    middle = len(whole) // 2
    (tmp_path / "data").write_bytes(whole[: middle + bgzf.find_block(whole[middle:])])
    with pytest.raises(DataError, match="truncated"):
        decode(cohort, 2000, [Span("1", 900_000, 990_000)])


def test_an_unsorted_file_behind_an_index_is_an_error(tmp_path):
    path = write_vcf(tmp_path / "data", [[0, 1]] * 2, [("1", 9), ("1", 5)], form="indexed")
    with pytest.raises(DataError, match="stale"):
        read(vcf=path)


@pytest.mark.parametrize("form", INDEXES)
def test_a_file_without_records(form, tmp_path):
    assert read(vcf=save_vcf(tmp_path / "data", vcf_text([], [], "ab"), form)) == []


@pytest.mark.parametrize("form", INDEXES)
@given(at=st.integers(0, 10**6), byte=st.integers(0, 255), cut=st.booleans())
def test_a_damaged_index_never_shortens_the_result(form, at, byte, cut, tmp_path):
    path = write_vcf(tmp_path / "data", [[0, 1], [1, 0]], [("1", 5), ("2", 5)], form=form)
    truth = read(vcf=path)
    index = Path(path + INDEXES[form])
    data = bytearray(index.read_bytes())
    at %= len(data)
    data[at : None if cut else at + 1] = [byte]
    index.write_bytes(data)
    with suppress(DataError):
        assert read(vcf=path) == truth


@pytest.mark.parametrize("form", INDEXES)
def test_an_unfinished_index_is_an_error(form, tmp_path):
    path = write_vcf(tmp_path / "data", [[0, 1], [1, 0]], [("1", 5), ("2", 5)], form=form)
    index = Path(path + INDEXES[form])
    whole = gzip.decompress(index.read_bytes())
    for length in range(len(whole)):
        index.write_bytes(gzip.compress(whole[:length]))
        with pytest.raises(DataError, match="is damaged"):
            load(vcf=path)


@pytest.mark.skipif(not shutil.which("bcftools"), reason="needs bcftools")
@pytest.mark.parametrize(
    ("output", "kind"), [("-Oz", "--tbi"), ("-Oz", "--csi"), ("-Ob", "--csi"), ("-Ou", None)]
)
def test_files_and_indexes_that_bcftools_wrote(output, kind, tmp_path):
    random = np.random.default_rng(5)
    positions = np.cumsum(
        random.choice([0, 1, 50, 3_000, 200_000], 300, p=[0.1, 0.4, 0.4, 0.08, 0.02])
    )
    rows = [
        Row(chrom, int(pos) + 1, "A" * (40_000 if at % 97 == 5 else 1))
        for chrom in ("chr2", "chr1")
        for at, pos in enumerate(positions)
    ]
    genotypes = random_genotypes(len(rows), 1500)
    source, path = write_vcf(tmp_path / "source.vcf", genotypes, rows), tmp_path / "data"
    subprocess.run(["bcftools", "view", output, "-o", path, source], check=True)
    if kind:
        subprocess.run(["bcftools", "index", kind, path], check=True)
    cohort, n_people = load(vcf=path)
    assert cohort.portable == bool(kind)
    for start in random.choice(positions, 40).tolist():
        chosen = [at for at, row in enumerate(rows) if start < row.pos <= start + 200]
        found = decode(cohort, n_people, [Span(key, start + 1, start + 200) for key in "12"])
        assert found == expected(genotypes[chosen], [rows[at] for at in chosen])
