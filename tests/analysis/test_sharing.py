import numpy as np
import pytest

import spa_cli
from spa_cli.analysis.sharing import RareAlleles, people_with_relatives
from validation.relatives_cohorts import Pedigree, sibship

N, CHROMOSOME = 1_000, 1 << 32


def genes(rng, count, siblings=0):
    """Genes × people × variants. The first people are in pairs of siblings."""
    pedigree = Pedigree.draw(N, lambda seen: sibship(2 if seen < siblings else 1))
    maf = 10 ** rng.uniform(-3.3, -2.2, (count, 15))
    return np.array([pedigree.genotypes(rng, each).toarray() for each in maf])


def found(genotypes, step=CHROMOSOME // 10):
    regions = []
    for number, gene in enumerate(genotypes > 0):
        rare = np.flatnonzero(np.isin(gene.sum(axis=0), range(1, 16)))
        people = np.nonzero(gene[:, rare].T)[1]
        regions.append(
            RareAlleles(CHROMOSOME + number * step + rare, gene.sum(axis=0)[rare], people)
        )
    count = people_with_relatives(regions, N)
    assert people_with_relatives(regions[::-1], N) == count
    return count


@pytest.fixture(scope="module")
def strangers():
    return genes(np.random.default_rng(1), 300)


@pytest.mark.parametrize(("count", "siblings"), [(80, N), (300, 20)])
def test_siblings_are_noticed(count, siblings):
    assert 0 < found(genes(np.random.default_rng(2), count, siblings)) <= siblings


def test_one_duplicate_is_noticed(strangers):
    assert found(strangers) == 0
    copied = strangers.copy()
    copied[:, 1] = copied[:, 0]
    assert found(copied) == found(copied, step=50_000) == 2


def test_a_long_haplotype_of_strangers_is_not(strangers):
    shared = strangers[:100].copy()
    shared[20:40, :, :5] = (np.arange(N) < 3)[:, None]
    assert found(shared, step=400_000) == 0
    assert found(shared) == 3  # the same variants, on many chromosomes


@pytest.mark.parametrize("size", [12, 50, 250])
def test_ancestry_is_not(strangers, size):
    """A third of the variants are private to one population, however small."""
    rng, mixed = np.random.default_rng(3), strangers.copy()
    mixed[:, :, :5] = 0
    mixed[:, :size, :5] = rng.random((len(mixed), size, 5)) < min(4 / size, 0.2)
    assert found(mixed) == 0


def test_1000_genomes_gives_no_warning(outside_data, capsys):
    folder = outside_data / "1000g"
    spa_cli.scan(
        bfile=folder / "1kg_chr22_exons",
        regions=folder / "chr22_genes_hg19.bed",
        pheno=folder / "traits.tsv",
        trait="level",
        permutations=10,
    )
    log = capsys.readouterr().err
    assert "p-values from" in log
    assert "--kinship" not in log
