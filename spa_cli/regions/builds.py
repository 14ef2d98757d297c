"""Tells genome builds from what headers declare, and warns where two files disagree.

A chromosome's length is the best evidence: a file that was lifted over often keeps the name of
its old reference.
"""

import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import PurePath

from spa_cli.errors import counted, examples
from spa_cli.genome import Assembly, Span, chromosome_key
from spa_cli.regions.formats.delimited import DelimitedFile

log = logging.getLogger(__name__)

_CHROMOSOMES = [*map(str, range(1, 23)), "X", "Y"]
_LENGTHS = {
    "GRCh37": (
        249250621, 243199373, 198022430, 191154276, 180915260, 171115067, 159138663, 146364022,
        141213431, 135534747, 135006516, 133851895, 115169878, 107349540, 102531392, 90354753,
        81195210, 78077248, 59128983, 63025520, 48129895, 51304566, 155270560, 59373566,
    ),
    "GRCh38": (
        248956422, 242193529, 198295559, 190214555, 181538259, 170805979, 159345973, 145138636,
        138394717, 133797422, 135086622, 133275309, 114364328, 107043718, 101991189, 90338345,
        83257441, 80373285, 58617616, 64444167, 46709983, 50818468, 156040895, 57227415,
    ),
    "NCBI36": (247249719,),
    "T2T-CHM13": (248387328,),
}  # fmt: skip
_BY_LENGTH = {
    pair: build for build, own in _LENGTHS.items() for pair in zip(_CHROMOSOMES, own, strict=False)
}
# The versions of RefSeq's NC_000001 to NC_000024 in GRCh38. Each is one less in GRCh37.
_VERSIONS = (
    11, 12, 12, 12, 10, 12, 14, 11, 12, 11, 10, 12, 11, 9, 10, 10, 11, 10, 10, 11, 9, 11, 11, 10,
)  # fmt: skip
_BY_ACCESSION = {
    f"NC_{number:06}.{version - earlier}": build
    for number, version in enumerate(_VERSIONS, start=1)
    for earlier, build in enumerate(("GRCh38", "GRCh37"))
}
_NAMES = {
    "NCBI36": "ncbi36|hg18",
    "GRCh37": "grch37|hg19|hs37|g1k_v37|assembly19|(?<![a-z0-9])b37",
    "GRCh38": "grch38|hg38|hs38|assembly38|(?<![a-z0-9])b38",
    "T2T-CHM13": "chm13",
    "GRCm38": "grcm38|(?<![a-z])mm10",
    "GRCm39": "grcm39|(?<![a-z])mm39",
}
_ANY_NAME = re.compile("|".join(f"({names})(?![0-9])" for names in _NAMES.values()), re.I)
# GFF3 gives a sequence's length in a comment, or in a row of its own.
_WHOLE_SEQUENCE = re.compile(
    r"(?:##sequence-region\s+(\S+)|(\S+)\t[^\t]*\t(?:region|chromosome))\s+1\s+([0-9]{1,12})\b"
)


def genotypes_build(assembly: Assembly) -> str | None:
    return _build(assembly.lengths, assembly.contigs, assembly.references)


def check_build(file: DelimitedFile, assembly: Assembly) -> bool:
    """Whether the file's head and its name leave it possible that the genotypes share its build."""
    rows = [line for _, line in file.head]
    whole = filter(None, map(_WHOLE_SEQUENCE.match, [*file.comments, *rows]))
    lengths = {chromosome_key(found[1] or found[2]): int(found[3]) for found in whole}
    declaring = [line for line in file.comments if re.search("genome-build|assembly", line)]
    texts = [*declaring, *file.comments, PurePath(file.path).name]
    own = _build(lengths, (line.split("\t")[0] for line in rows), texts)
    theirs = genotypes_build(assembly)
    if own and theirs and own != theirs:
        log.warning(
            f"{file.path} is on {own}, but {assembly.source} is on {theirs}, so variants will fall "
            "in the wrong genes. Give files of one genome build."
        )
    return not (own and theirs) or own == theirs


def check_ends(regions: Mapping[str, Sequence[Span]], path: str, assembly: Assembly) -> None:
    """A region that starts past the end of its chromosome is from another build."""
    build = genotypes_build(assembly)
    lengths = dict(zip(_CHROMOSOMES, _LENGTHS.get(build or "", ()), strict=False))
    if assembly.has_true_lengths:
        lengths |= assembly.lengths
    beyond = [
        name
        for name, spans in regions.items()
        if any(start > lengths.get(chrom, start) for chrom, start, _ in spans)
    ]
    if beyond:
        log.warning(
            f"{path}: {counted(len(beyond), 'region lies', 'regions lie')} past the end of a "
            f"chromosome of {assembly.source}{f', which is on {build}' if build else ''} "
            f"({examples(beyond)}). Check that both are on one genome build."
        )


def _build(lengths: Mapping[str, int], contigs: Iterable[str], texts: Iterable[str]) -> str | None:
    """A text that names two, as in 'GRCh38, mapped to GRCh37', means the last."""
    found = (
        *map(_BY_LENGTH.get, lengths.items()),
        *map(_BY_ACCESSION.get, contigs),
        *(
            list(_NAMES)[(last.lastindex or 1) - 1]
            for text in texts
            for last in [*_ANY_NAME.finditer(text)][-1:]
        ),
    )
    return next(filter(None, found), None)
