"""Finds the files of a PLINK fileset, and reads its people from a .fam or .psam."""

import logging
import re
from pathlib import Path

from spa_cli.errors import DataError, counted
from spa_cli.genotypes.disk import reading
from spa_cli.genotypes.model import SampleList
from spa_cli.io.text import read_lines
from spa_cli.logs import QUOTES_IDS

log = logging.getLogger(__name__)

PLINK1 = (".bed", ".bim", ".fam")
PLINK2 = (".pgen", ".pvar", ".psam")
_FAM_COLUMNS = ["FID", "IID", "PAT", "MAT", "SEX", "PHENO1"]
_NOT_PHENOTYPES = frozenset({"FID", "IID", "SID", "PAT", "MAT", "SEX"})
_ROW_OF_REGIONS = re.compile(rb"^[\w.]+[ \t]+[0-9]+[ \t]+[0-9]+\s", re.M)
_EXTENSION = re.compile(r"\.(bed|pgen|(bim|fam|pvar|psam)(\.zst|\.gz)?|)$")
_BYTES_TO_JUDGE_BY = 4096


def fileset_paths(prefix: str, extensions: tuple[str, ...]) -> list[str]:
    """The three files, from their prefix or from the name of any one."""
    with reading(prefix):
        if not Path(prefix + extensions[0]).exists():
            prefix = _EXTENSION.sub("", prefix)
        paths = []
        for extension in extensions:
            endings = ("",) if extension == extensions[0] else ("", ".zst", ".gz")
            choices = (prefix + extension + ending for ending in endings)
            if not (path := next((each for each in choices if Path(each).is_file()), None)):
                _refuse_regions(Path(prefix + ".bed"))
                raise DataError(f"{prefix}{extension}: no such file. {_advice(prefix, extensions)}")
            paths.append(path)
    return paths


def _refuse_regions(bed: Path) -> None:
    if bed.is_file():
        with bed.open("rb") as file:
            if _ROW_OF_REGIONS.search(file.read(_BYTES_TO_JUDGE_BY)):
                raise DataError(
                    f"{bed} is a BED file of regions, not a PLINK .bed file of genotypes. "
                    "Give it to --regions."
                )


def _advice(prefix: str, extensions: tuple[str, ...]) -> str:
    other, option = (PLINK2, "--pfile") if extensions == PLINK1 else (PLINK1, "--bfile")
    if Path(prefix + other[0]).exists() and not Path(prefix + extensions[0]).exists():
        return f"There is a {other[0]} with this prefix: give it with {option}."
    return f"Give the prefix that the {', '.join(extensions)} files share."


def read_people(path: str) -> SampleList:
    names: list[str] = []
    rows: list[list[str]] = []
    for number, line in read_lines(path):
        cells = line.split()
        if not names and cells[:1] in (["#FID"], ["#IID"]):
            names = [cells[0][1:], *cells[1:]]
            if "IID" not in names or len(set(names)) < len(names):
                raise DataError(f"{path}: its header lacks IID, or repeats a name. Mend it.")
        elif cells and (names or not (line.startswith("#") and ".psam" in path[-9:])):
            names = names or _FAM_COLUMNS[: 5 if len(cells) == 5 else 6]  # PHENO1 is optional
            if len(cells) != len(names) and len(tabbed := line.strip().split("\t")) >= len(names):
                cells = [cell.strip() for cell in tabbed if cell]  # IDs may then hold spaces
            if len(cells) < len(names):
                raise DataError(
                    f"{path}, line {number:,}: it has {counted(len(line.split()), 'column')}, not "
                    f"{len(names)}. Mend the line; removing it would shift the genotypes."
                )
            rows.append(cells)
    if not rows:
        raise DataError(f"{path}: it lists no people. Copy or make the fileset again.")
    if len(widths := set(map(len, rows))) > 1:
        odd = next(row for row in rows if len(row) > min(widths))
        log.warning(
            f"{path}: some lines have more columns than others, such as that of {odd[0]}. As in "
            "PLINK, the extra ones are ignored; but a space inside an ID would shift the rest.",
            extra=QUOTES_IDS,
        )
    table = {name: [row[at] for row in rows] for at, name in enumerate(names)}
    phenotypes = {name: cells for name, cells in table.items() if name not in _NOT_PHENOTYPES}
    parents = [table[name] for name in ("PAT", "MAT") if name in table]
    return SampleList(path, table["IID"], table.get("FID"), phenotypes, parents)
