"""What one more gene and trait costs on an exome, beside the first release in the same run.

The cohort has sets, annotations, two masks, four covariates, and six null traits that each lack
5% of the people. The cost is the difference between a run on many genes and one on few, so that
starting up and fitting the null models cancel out.
"""

import csv
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measure import Cost, measure, print_table, report_targets, require

RELEASE = "522dbde"
ROOT = Path(__file__).parent.parent
PEOPLE, TRAITS = 50_000, 6
FEW, MANY = 20, 220  # genes
MISSING_RATES = 0, 0.01
SAME = (
    "status", "n_samples", "n_variants", "n_carriers", "n_cocarriers", "mac", "carrier_mean",
    "noncarrier_mean",
)  # fmt: skip
SCORES = "score_i1", "score_i2"
# For each label: variants in an average gene, and the exponent and top of their carriers' counts.
SPECTRA = {"LoF": (14, 2.0, 100), "missense": (135, 1.7, 900)}
_HETEROZYGOUS, _NO_CALL, _REFERENCE = 2, 1, 3  # in a .bed


def unpacked_release() -> Path:
    folder = ROOT / "build" / RELEASE
    if not (folder / "spa_cli").exists():
        folder.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(["git", "archive", RELEASE, "spa_cli"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def write_genotypes(prefix: Path, genes: int, missing_rate: float) -> None:
    """About half of the variants are singletons. Fewer genes are the first of more genes."""
    rng, gaps = np.random.default_rng(1), np.random.default_rng(2)
    lines: dict[str, list[str]] = {"bim": [], "anno": [], "sets": []}
    with prefix.with_suffix(".bed").open("wb") as bed:
        bed.write(b"\x6c\x1b\x01")
        for gene in range(genes):
            length, start = rng.lognormal(-0.18, 0.6), 10_000 * (gene + 1)
            names: list[str] = []
            for label, (mean, exponent, top) in SPECTRA.items():
                chances = np.arange(1, top + 1) ** -exponent
                count = 2 + rng.poisson(mean * length)
                for carriers in 1 + rng.choice(top, count, p=chances / chances.sum()):
                    calls = np.full(PEOPLE, _REFERENCE, np.uint8)
                    calls[rng.choice(PEOPLE, carriers, replace=False)] = _HETEROZYGOUS
                    calls[gaps.choice(PEOPLE, int(missing_rate * PEOPLE), replace=False)] = _NO_CALL
                    bed.write(calls[::4] | calls[1::4] << 2 | calls[2::4] << 4 | calls[3::4] << 6)
                    position = start + len(names)
                    names.append(f"1:{position}:A:C")
                    lines["bim"].append(f"1 {names[-1]} 0 {position} C A".replace(" ", "\t"))
                    lines["anno"].append(f"{names[-1]} G{gene} {label}")
            lines["sets"].append(f"G{gene} 1 {start} {','.join(names)}")
    write_lines(prefix, lines)


def write_people(prefix: Path) -> None:
    """Every other trait is binary, with a case in ten."""
    rng = np.random.default_rng(3)
    covariates = rng.normal(size=(PEOPLE, 4))
    traits = (covariates @ [0.3, 0.2, 0.1, 0])[:, np.newaxis] + rng.normal(size=(PEOPLE, TRAITS))
    traits[:, ::2] = traits[:, ::2] > np.quantile(traits, 0.9)
    traits[rng.random(traits.shape) < 0.05] = np.nan

    def table(stem: str, values: np.ndarray) -> list[str]:
        header = " ".join(["FID IID", *(f"{stem}{n}" for n in range(values.shape[1]))])
        rows = (" ".join(f"{x:.5g}" for x in row).replace("nan", "NA") for row in values)
        return [header, *(f"p{n} p{n} {row}" for n, row in enumerate(rows))]

    fam = [f"p{n} p{n} 0 0 1 -9" for n in range(PEOPLE)]
    tables = {"pheno": table("trait", traits), "covar": table("pc", covariates)}
    write_lines(prefix, {"fam": fam, "masks": ["M1 LoF", "M2 LoF,missense"], **tables})


def write_lines(prefix: Path, files: dict[str, list[str]]) -> None:
    for ending, lines in files.items():
        prefix.with_suffix(f".{ending}").write_text("\n".join(lines) + "\n")


def scan(source: Path, prefix: Path, repeats: int) -> tuple[Cost, dict[object, dict[str, str]]]:
    """With the package that lies in `source`. Also gives the table's rows."""
    cost = measure(
        "env", f"PYTHONPATH={source}", sys.executable, "-P", "-m", "spa_cli", "run", "--quiet",
        "--threads", 1, "--bfile", prefix, "--regions", f"{prefix}.sets",
        "--annotations", f"{prefix}.anno", "--mask-file", f"{prefix}.masks",
        "--pheno", f"{prefix}.pheno", "--trait", "trait*", "--covar-file", f"{prefix}.covar",
        "--covariates", "pc*", "--out", f"{prefix}.tsv", repeats=repeats,
    )  # fmt: skip
    with prefix.with_suffix(".tsv").open() as file:
        rows = csv.DictReader(file, delimiter="\t")
        return cost, {(row["trait"], row["region"], row["mask"]): row for row in rows}


def agree(ours: dict[str, str], theirs: dict[str, str]) -> bool:
    """A score may differ in its last printed digit, as sums may be taken in another order."""
    return all(ours[name] == theirs[name] for name in SAME) and all(
        ours[name] == theirs[name] or np.isclose(float(ours[name]), float(theirs[name]), 2e-9, 0)
        for name in SCORES
    )


def main() -> int:
    require("git", "tar")
    sources, rows, targets = (ROOT, unpacked_release()), [], {}
    with tempfile.TemporaryDirectory() as folder:
        prefix = Path(folder, "cohort")
        write_people(prefix)
        for rate in MISSING_RATES:
            write_genotypes(prefix, FEW, rate)
            few = [scan(source, prefix, repeats=2)[0] for source in sources]  # one may compile
            write_genotypes(prefix, MANY, rate)
            many, (ours, theirs) = zip(
                *(scan(source, prefix, 1) for source in sources), strict=True
            )
            now, released = (
                1e3 * (large.cpu_seconds - small.cpu_seconds) / ((MANY - FEW) * TRAITS)
                for small, large in zip(few, many, strict=True)
            )
            memory = (f"{cost.mib:,.0f}" for cost in many)
            rows.append([f"{rate:.0%}", f"{now:.1f}", f"{released:.1f}", f"{now / released:.2f}"])
            rows[-1] += memory
            targets[f"half the release's CPU with {rate:.0%} missing calls"] = now <= released / 2
            targets[f"the release's counts and scores with {rate:.0%} missing calls"] = len(
                ours
            ) == len(theirs) == 2 * MANY * TRAITS and all(
                agree(row, theirs[key]) for key, row in ours.items()
            )
    header = "missing calls", "CPU ms a gene and trait", "the release's", "ratio", "peak MiB"
    print_table([*header, "the release's"], rows)
    return report_targets(targets)


if __name__ == "__main__":
    sys.exit(main())
