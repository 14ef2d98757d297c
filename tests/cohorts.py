"""A small cohort on disk, and the command as a user runs it."""

import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from click.testing import CliRunner

from spa_cli.cli import commands
from tests.genotypes import builders
from tests.stats.helpers import random_counts

COMMAND = [sys.executable, "-m", "spa_cli"]


@dataclass
class Study:
    """Gene g is variants g × each onwards, at 100, 200, ... on chromosome 1."""

    folder: Path
    genotypes: np.ndarray  # variants × people
    table: pd.DataFrame
    each: int

    @classmethod
    def make(cls, folder, people=300, genes=8, each=5, effect=0.6):
        rng = np.random.default_rng(42)
        genotypes = random_counts(rng, people, genes * each, 0.015).T
        burden = genotypes[:each].sum(axis=0)
        table = pd.DataFrame(
            {
                "IID": builders.default_people(people),
                "disease": (rng.random(people) < 0.25 + 0.5 * effect * burden).astype(int),
                "level": (rng.normal(size=people) + effect * burden).round(3),
                "age": rng.uniform(20, 80, people).round(1),
                "site": rng.choice(["north", "south"], people),
            }
        )
        study = cls(Path(folder), genotypes, table, each)
        study.save()
        return study

    def save(self):
        builders.write_vcf(self.folder / "cohort.vcf.gz", self.genotypes, form="indexed")
        builders.write_plink1(self.folder / "cohort", self.genotypes)
        self.table.to_csv(self.folder / "traits.tsv", sep="\t", index=False, na_rep="NA")
        step = 100 * self.each
        genes = range(len(self.genotypes) // self.each)
        lines = (f"chr1\t{g * step}\t{(g + 1) * step}\tGENE{g}\n" for g in genes)
        (self.folder / "genes.bed").write_text("".join(lines))

    def gene(self, number):
        """People × variants."""
        return self.genotypes[number * self.each : (number + 1) * self.each].T

    def options(self, **changes):
        usual = {
            "regions": self.folder / "genes.bed",
            "pheno": self.folder / "traits.tsv",
            "trait": "disease",
            "max_maf": 0.1,
            "permutations": 500,
        }
        if not changes.keys() & {"vcf", "bfile", "pfile", "bgen"}:
            usual["vcf"] = self.folder / "cohort.vcf.gz"
        return {name: value for name, value in (usual | changes).items() if value is not None}

    def arguments(self, **changes):
        words = []
        for name, values in self.options(**changes).items():
            for value in values if isinstance(values, list) else [values]:
                words += ["--" + name.replace("_", "-")] + ([] if value is True else [str(value)])
        return words

    def printed(self, **changes):
        return invoke(*self.arguments(**changes))

    def process(self, stdin=None, **changes):
        return subprocess.run(
            [*COMMAND, *self.arguments(**changes)], input=stdin, capture_output=True, check=False
        )


def invoke(*arguments):
    """Standard output of the command, run in this process. Faults are raised."""
    result = CliRunner().invoke(commands, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result.stdout
