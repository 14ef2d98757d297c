"""Writes small genotype files. A matrix has a row for each variant, with -1 for a missing call."""

import gzip
import sqlite3
import struct
import zlib
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spa_cli.io.gzip import BgzfWriter
from spa_cli.io.zstd import zstd

COLUMNS = "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO"
CALLS = {0: "0/0", 1: "0/1", 2: "1/1", -1: "./."}
FORMAT_LINES = [
    f'##FORMAT=<ID={key},Number={number},Type={kind},Description="{key}">'
    for key, number, kind in map(str.split, [
        "DP 1 Integer", "GQ 1 Integer", "AD R Integer", "PL G Integer", "FT 1 String",
        "LGT 1 String", "LAA . Integer", "LA . Integer", "LAD . Integer",
        "DS A Float", "GP G Float",
    ])
]  # fmt: skip


class Row(NamedTuple):
    """The site columns of a record."""

    chrom: str
    pos: int
    ref: str = "A"
    alt: str = "C"
    id: str = "."
    filter: str = "PASS"
    info: str = "."

    def line(self):
        return "\t".join(map(str, [*self[:2], self.id, self.ref, self.alt, ".", *self[5:]]))


def default_rows(count):
    """Variants at 1:100, 1:200, ..."""
    return [Row("1", 100 * number, id=f"v{number}") for number in range(1, count + 1)]


def default_people(count):
    return [f"P{number:04}" for number in range(count)]


def _filled(genotypes, rows, people):
    rows = default_rows(len(genotypes)) if rows is None else [Row(*row) for row in rows]
    return rows, default_people(len(genotypes[0])) if people is None else list(people)


def vcf_text(genotypes, rows=None, people=None, meta=(), keys="GT"):
    """A call is a count of ALT, or a cell's text such as '0|2'. `meta` are more ## lines."""
    rows, people = _filled(genotypes, rows, people)
    filters = {name for row in rows for name in row.filter.split(";")} - {"PASS", "."}
    lines = [
        "##fileformat=VCFv4.2",
        *(f"##contig=<ID={chrom}>" for chrom in dict.fromkeys(row.chrom for row in rows)),
        *(f'##FILTER=<ID={name},Description="Failed">' for name in sorted(filters)),
        *meta,
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">',
        "\t".join([COLUMNS, "FORMAT", *people]),
    ]
    for row, calls in zip(rows, genotypes, strict=True):
        lines.append("\t".join([row.line(), keys, *(CALLS.get(call, call) for call in calls)]))
    return "\n".join(lines) + "\n"


def write_vcf(path, genotypes, rows=None, people=None, form="plain", meta=()):
    """`form` is plain, gzip, bgzf, indexed (BGZF and .tbi), bcf or indexed-bcf."""
    return save_vcf(path, vcf_text(genotypes, rows, people, meta), form)


def save_vcf(path, text, form="plain"):
    path = Path(path)
    data = text.encode() if isinstance(text, str) else text
    for ending in (".tbi", ".csi"):  # cyvcf2's writer would load an old one
        Path(f"{path}{ending}").unlink(missing_ok=True)
    if form == "plain":
        path.write_bytes(data)
    elif form == "gzip":
        path.write_bytes(gzip.compress(data, mtime=0))
    elif form in ("bgzf", "indexed"):
        located = _write_bgzf(path, data.splitlines(keepends=True))
        if form == "indexed":
            _write_tbi(path, located)
    elif form in ("bcf", "indexed-bcf"):
        _write_bcf(path, data, indexed=form == "indexed-bcf")
    else:
        raise ValueError(form)
    return str(path)


def _write_bgzf(path, pieces):
    """Returns each piece with the virtual offsets of its start and end."""
    located = []
    with Path(path).open("wb") as file, BgzfWriter(file) as writer:
        for number, piece in enumerate(pieces, 1):
            start = writer.tell()
            writer.write(piece)
            if number == len(pieces):
                writer.flush()
            located.append((piece, start, writer.tell()))
    return located


def _bin(first, last):
    """The smallest bin that holds these 0-based positions."""
    for level in range(5, -1, -1):
        shift = 29 - 3 * level
        if first >> shift == last >> shift:
            return (8**level - 1) // 7 + (first >> shift)
    raise ValueError("too far for five levels")


def _bin_table(records, bin_header):
    bins = {}
    for first, last, start, end in records:
        chunks = bins.setdefault(_bin(first, last), [])
        if chunks and chunks[-1] == start:
            chunks[-1] = end
        else:
            chunks += [start, end]
    return struct.pack("<i", len(bins)) + b"".join(
        struct.pack(f"<I{len(bin_header)}si{len(ends)}Q", number, bin_header, len(ends) // 2, *ends)
        for number, ends in bins.items()
    )


def _write_tbi(path, located):
    contigs = {}
    for line, start, end in located:
        cells = line.split(b"\t", 4)
        if not line.startswith(b"#") and len(cells) == 5 and cells[1].isdigit():
            first = max(int(cells[1]) - 1, 0)
            contigs.setdefault(cells[0], []).append((first, first + len(cells[3]) - 1, start, end))
    names = b"".join(name + b"\0" for name in contigs)
    parts = [b"TBI\1", struct.pack("<8i", len(contigs), 2, 1, 2, 0, 35, 0, len(names)), names]
    for records in contigs.values():
        windows = []
        for _, last, start, _ in records:
            windows += [start] * ((last >> 14) + 1 - len(windows))
        parts += [
            _bin_table(records, b""),
            struct.pack(f"<i{len(windows)}Q", len(windows), *windows),
        ]
    _write_bgzf(f"{path}.tbi", parts)


def _write_bcf(path, text, indexed):
    import cyvcf2

    source = path.with_name(path.name + ".source")
    source.write_bytes(text)
    reader = cyvcf2.VCF(str(source))
    writer = cyvcf2.Writer(str(path), reader, mode="wb")
    writer.write_header()
    for record in reader:
        writer.write_record(record)
    writer.close()
    reader.close()
    source.unlink()
    if indexed:
        _index_bcf(path)


def _index_bcf(path):
    data = gzip.decompress(path.read_bytes())
    at = 9 + int.from_bytes(data[5:9], "little")
    pieces = [data[:at]]
    while at < len(data):
        pieces.append(data[at : at + 8 + sum(struct.unpack_from("<II", data, at))])
        at += len(pieces[-1])
    contigs = [[] for _ in range(pieces[0].count(b"##contig="))]
    for record, start, end in _write_bgzf(path, pieces)[1:]:
        contig, first, length = struct.unpack_from("<3i", record, 8)
        contigs[contig].append((max(first, 0), max(first + length - 1, 0), start, end))
    tables = [_bin_table(records, bytes(8)) for records in contigs]
    _write_bgzf(f"{path}.csi", [b"CSI\1", struct.pack("<4i", 14, 5, 0, len(contigs)), *tables])


def _write_lines(path, lines):
    Path(path).write_text("".join(line + "\n" for line in lines))


def write_plink1(prefix, genotypes, rows=None, people=None, phenotypes=None, families=None):
    rows, people = _filled(genotypes, rows, people)
    pairs = np.zeros((len(rows), -(-len(people) // 4) * 4), np.uint8)
    pairs[:, : len(people)] = np.array([3, 2, 0, 1])[np.asarray(genotypes)]
    packed = sum(pairs[:, slot::4] << 2 * slot for slot in range(4))
    Path(f"{prefix}.bed").write_bytes(b"\x6c\x1b\x01" + packed.tobytes())
    _write_lines(
        f"{prefix}.bim", (f"{r.chrom}\t{r.id}\t0\t{r.pos}\t{r.alt}\t{r.ref}" for r in rows)
    )
    values = [-9] * len(people) if phenotypes is None else phenotypes
    fam = zip(families or people, people, values, strict=True)
    _write_lines(f"{prefix}.fam", (f"{fid} {iid} 0 0 0 {value}" for fid, iid, value in fam))
    return str(prefix)


class Probabilities(NamedTuple):
    """One variant of a BGEN."""

    stored: np.ndarray  # whole numbers, person after person, without each group's last
    ploidy: np.ndarray  # plus 128 where the call is missing
    phased: bool = False
    bits: int = 8

    @classmethod
    def of_calls(cls, calls):
        calls = np.asarray(calls)
        return cls(255 * np.column_stack((calls == 0, calls == 1)).ravel(), 2 + 128 * (calls < 0))

    def content(self, n_alleles):
        ploidy = np.asarray(self.ploidy, np.uint8)
        limits = min(ploidy & 63), max(ploidy & 63)
        bytes_of = np.asarray(self.stored, "<u4").view(np.uint8).reshape(-1, 4)
        bits = np.unpackbits(bytes_of, axis=1, count=self.bits, bitorder="little")
        packed = np.packbits(bits, bitorder="little").tobytes()
        front = struct.pack("<IH2B", len(ploidy), n_alleles, *limits) + ploidy.tobytes()
        return front + bytes([self.phased, self.bits]) + packed


def _sized(text, layout="<H"):
    return struct.pack(layout, len(text.encode())) + text.encode()


def write_bgen(path, genotypes, rows=None, people=None, compression="zlib", ids=True, index=False):
    """A variant is counts of ALT, or `Probabilities`. It shares no code with the library."""
    variants = [g if isinstance(g, Probabilities) else Probabilities.of_calls(g) for g in genotypes]
    rows, people = _filled([variant.ploidy for variant in variants], rows, people)
    names = b"".join(map(_sized, people))
    names = struct.pack("<II", 8 + len(names), len(people)) + names if ids else b""
    flags = [None, "zlib", "zstd"].index(compression) | 2 << 2 | ids << 31
    data = bytearray(
        struct.pack("<4I4sI", 20 + len(names), 20, len(rows), len(people), b"bgen", flags)
    )
    data += names
    places = []
    for row, variant in zip(rows, variants, strict=True):
        start, alleles = len(data), [row.ref, *row.alt.split(",")]
        block = variant.content(len(alleles))
        if compression:
            packer = zlib if compression == "zlib" else zstd
            block = struct.pack("<I", len(block)) + packer.compress(block)
        data += b"".join(map(_sized, ["", row.id, row.chrom]))
        data += struct.pack("<IH", row.pos, len(alleles))
        data += b"".join(_sized(allele, "<I") for allele in alleles)
        data += struct.pack("<I", len(block)) + block
        places.append((row.chrom, row.pos, start, len(data) - start, len(alleles), *alleles[:2]))
    Path(path).write_bytes(data)
    Path(f"{path}.bgi").unlink(missing_ok=True)
    if index:
        with closing(sqlite3.connect(f"{path}.bgi")) as database, database:
            columns = "chromosome TEXT, position INT, file_start_position INT, size_in_bytes INT"
            columns += ", number_of_alleles INT, allele1 TEXT, allele2 TEXT"
            database.execute(f"CREATE TABLE Variant ({columns})")
            database.executemany("INSERT INTO Variant VALUES (?, ?, ?, ?, ?, ?, ?)", sorted(places))
    return str(path)


def write_pgen(prefix, genotypes, rows=None, people=None, phenotypes=None, meta=()):
    """A call is a count of ALT, or diploid text such as '0/2'."""
    import pgenlib

    rows, people = _filled(genotypes, rows, people)
    counts = [row.alt.count(",") + 2 for row in rows]
    path = f"{prefix}.pgen".encode()
    with pgenlib.PgenWriter(path, len(people), len(rows), False, max(counts)) as writer:
        for count, calls in zip(counts, genotypes, strict=True):
            text = "/".join(CALLS.get(call, call) for call in calls).replace(".", "-9")
            writer.append_alleles(np.array(text.split("/")).astype(np.int32), False, count)
    _write_lines(f"{prefix}.pvar", [*meta, COLUMNS, *(row.line() for row in rows)])
    if phenotypes is None:
        _write_lines(f"{prefix}.psam", ["#IID", *people])
    else:
        lines = (f"{iid}\t{value}" for iid, value in zip(people, phenotypes, strict=True))
        _write_lines(f"{prefix}.psam", ["#IID\tPHENO1", *lines])
    return str(prefix)
