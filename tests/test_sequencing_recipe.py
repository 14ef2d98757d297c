"""Runs the command in docs/recipes.md on a cohort with one true gene and several traps."""

import subprocess

import numpy as np
import pandas as pd

from tests.genotypes.builders import FORMAT_LINES, Row, default_people, save_vcf, vcf_text
from tests.manual import ENVIRONMENT, code_blocks

FIELDS = "Allele|Consequence|IMPACT|SYMBOL|Gene|CANONICAL|LoF|REVEL|gnomADe_AF"
CSQ = f'##INFO=<ID=CSQ,Number=.,Type=String,Description="From Ensembl VEP. Format: {FIELDS}">'
SOUND, REFERENCE = "0/1:30:16,14:99", "0/0:30:30,0:90"
STOP = "stop_gained|HIGH|{0}|{0}|YES|HC||"
# The gene, its variants' entry, and their carriers' call. Only cases carry them.
PLANTED = [
    ("TRUE", STOP, SOUND),
    ("TRUE", "missense_variant|MODERATE|{0}|{0}|YES||0.3&0.9|0.0001", SOUND),
    ("SHALLOW", STOP, "0/1:6:3,3:60"),
    ("DOUBTFUL", STOP, "0/1:30:20,10:9"),
    ("LOPSIDED", STOP, "0/1:30:27,3:60"),
    ("LOW_CONFIDENCE", STOP.replace("HC", "LC"), SOUND),
    ("MINOR_TRANSCRIPT", STOP.replace("YES", ""), SOUND),
    ("COMMON_ELSEWHERE", STOP + "0.05", SOUND),
    ("BENIGN", "missense_variant|MODERATE|{0}|{0}|YES||0.1|", SOUND),
]


def test_the_recipe_finds_the_true_gene_and_none_of_the_traps(tmp_path):
    rng, n_people, n_cases = np.random.default_rng(1), 1000, 200
    rows, lines = [], []
    for gene, entry, call in PLANTED:
        for planted in [True] * 4 + [False] * 2:
            info = "CSQ=C|" + (entry if planted else STOP).format(gene)
            rows.append(Row("chr1", 100 * len(rows) + 100, info=info))
            lines.append(np.full(n_people, REFERENCE, object))
            carriers = rng.choice(n_cases if planted else n_people, 3, replace=False)
            lines[-1][carriers] = call if planted else SOUND
    text = vcf_text(lines, rows, meta=[CSQ, *FORMAT_LINES], keys="GT:DP:AD:GQ")
    save_vcf(tmp_path / "cohort.vcf.gz", text, "indexed")
    traits = pd.DataFrame(rng.normal(size=(n_people, 3)), columns=["age", "PC1", "PC2"])
    traits.insert(0, "IID", default_people(n_people))
    traits = traits.assign(
        sex=rng.choice(["F", "M"], n_people), disease=1 * (traits.index < n_cases)
    )
    traits.to_csv(tmp_path / "traits.tsv", sep="\t", index=False)

    _, command = code_blocks("docs/recipes.md")[0]
    subprocess.run(["bash", "-eu", "-c", command], cwd=tmp_path, env=ENVIRONMENT, check=True)

    p = pd.read_csv(tmp_path / "genes.tsv", sep="\t", index_col="region")["p"]
    assert len(p) == 8
    assert p["TRUE"] < 2.5e-6 and (p.drop("TRUE") > 1e-3).all()
    variants = pd.read_csv(tmp_path / "variants.tsv", sep="\t").query("mask == 'damaging'")
    used = variants.query("status == 'used'")["region"].value_counts()
    assert used.pop("TRUE") == 12 and set(used) == {2}
    removed = variants.groupby("region")[["low_dp_cases", "low_gq_cases", "low_ab_cases"]].sum()
    assert removed.loc[["SHALLOW", "DOUBTFUL", "LOPSIDED"]].to_numpy().tolist() == [
        [12, 0, 0],
        [0, 12, 0],
        [0, 0, 12],
    ]
