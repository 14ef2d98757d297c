import gzip
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from bed_reader import open_bed
from cyvcf2 import VCF

import spa_cli
from spa_cli.errors import DataError, UsageError
from spa_cli.simulation import cohort, files
from tests.simulation.commands import spa_test

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "example_data"


def simulate(prefix, options):
    for file_format in "vcf", "bed":
        assert spa_test(f"simulate {options} --format {file_format} --out", prefix).exit_code == 0
    return prefix


def contents(folder, stem="cohort"):
    return {path.name: path.read_bytes() for path in folder.glob(f"{stem}.*")}


@pytest.mark.parametrize("people", [8, 9, 10, 11])
def test_other_libraries_read_the_same_genotypes_from_both_formats(tmp_path, monkeypatch, people):
    monkeypatch.setattr(cohort, "_BLOCK_GENOTYPES", 30)
    options = f"--scenario 1 --n-samples {people} --n-regions 3 --maf-range 0.01,0.5"
    prefix = simulate(tmp_path / "c", options)
    reader = VCF(f"{prefix}.vcf.gz")
    records = {record.ID: record.genotype.array()[:, :2].sum(1) for record in reader}
    with open_bed(f"{prefix}.bed") as bed:
        assert list(bed.iid) == reader.samples
        assert list(bed.sid) == list(records)
        assert np.array_equal(bed.read().T, list(records.values()))
        assert set(bed.read().ravel()) == {0, 1, 2}
        phenotypes = bed.pheno.astype(int)
    assert len(records) == 60
    assert np.array_equal(pd.read_table(f"{prefix}.traits.tsv").disease + 1, phenotypes)


def test_htslib_finds_each_region_through_the_index(tmp_path):
    options = "--n-samples 30 --n-regions 25 --n-variants 700"  # regions span windows and blocks
    spa_test(f"simulate {options} --out", tmp_path / "c")
    reader = VCF(str(tmp_path / "c.vcf.gz"))
    regions = pd.read_table(tmp_path / "c.regions.bed", header=None)
    assert len(regions) == 25
    for chrom, start, end, _ in regions.itertuples(index=False):
        found = [record.POS for record in reader(f"{chrom}:{start + 1}-{end}")]
        assert (len(found), found[0], found[-1]) == (700, start + 1, end)
        assert [record.POS for record in reader(f"{chrom}:{end}-{end}")] == [end]


def test_frequencies_are_log_uniform_in_the_range(tmp_path):
    options = "--n-samples 20000 --n-regions 1 --n-variants 1000 --maf-range 0.001,0.1"
    spa_test(f"simulate {options} --trait-type quantitative --format bed --out", tmp_path / "c")
    with open_bed(tmp_path / "c.bed") as bed:
        decades = np.log10(bed.read(dtype="int8").mean(0) / 2)
    assert np.quantile(decades, [0.1, 0.5, 0.9]) == pytest.approx([-2.8, -2, -1.2], abs=0.1)


def test_the_record_and_the_traits_describe_the_cohort(tmp_path):
    options = "--scenario 4,null1,1,1 --trait-type quantitative --n-samples 20 --n-covariates 2"
    prefix = simulate(tmp_path / "c", options)
    record = json.loads(Path(f"{prefix}.json").read_text())
    assert record["format_version"] == 1
    assert [
        (each["region"], each["scenario"], len(each["causal_variant_mafs"]))
        for each in record["causal_regions"]
    ] == [("GENE01", "4", 10), ("GENE03", "1", 5), ("GENE04", "1", 5)]
    columns = list(pd.read_table(f"{prefix}.traits.tsv"))
    assert columns == ["IID", "level", "exposure", "U1", "U2", "PC1", "PC2"]


def test_a_fault_leaves_the_earlier_files_and_no_draft(tmp_path, monkeypatch):
    simulate(tmp_path / "cohort", "--n-samples 10")
    before = contents(tmp_path)

    def full_disk(index):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(DataError, match="No space left"):
        patch.setattr(files, "_tabix", full_disk)
        simulate(tmp_path / "cohort", "--n-samples 10 --seed 2")
    assert contents(tmp_path) == before
    assert len(list(tmp_path.iterdir())) == len(before)
    simulate(tmp_path / "cohort", "--n-samples 10 --seed 2")
    assert contents(tmp_path)["cohort.bed"] != before["cohort.bed"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--scenario 9", "no scenario '9'"),
        ("--scenario 7 --trait-type quantitative", "binary trait only"),
        ("--scenario 5 --n-variants 14", "at least 15"),
        ("--scenario 1,2 --n-regions 1", "--n-regions must be at least 2"),
        ("--n-samples 0", "--n-samples"),
        ("--n-samples 10000000", "--n-samples"),
        ("--maf-range 0.1", "--maf-range"),
        ("--maf-range 0.1,0.01", "--maf-range"),
        ("--maf-range nan,0.01", "--maf-range"),
        ("--effect-scale 1,2", "--effect-scale"),
        ("--n-covariates -1", "--n-covariates"),
        ("--seed -1", "--seed"),
        ("--n-regions 1000000", "do not fit"),
    ],
)
def test_bad_options_are_refused_and_leave_nothing(tmp_path, options, message):
    with pytest.raises(UsageError, match=message):
        simulate(tmp_path / "c", options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("stem", ["cohort", "exome"])
def test_the_makefile_s_options_regenerate_the_example_data(tmp_path, stem):
    makefile = (ROOT / "Makefile").read_text().replace("\\\n", " ")
    for options in re.findall(rf"simulate (.*) --out example_data/{stem}", makefile):
        name, rest = re.fullmatch(r"\$\((\w+)\)(.*)", options).groups()
        listed = re.search(rf"^{name} := (.*)", makefile, re.MULTILINE)[1]
        spa_test(f"simulate {listed} {rest} --out", tmp_path / stem)
    made, kept, vcf = contents(tmp_path, stem), contents(EXAMPLE, stem), f"{stem}.vcf.gz"
    if made[vcf] != kept[vcf]:  # another zlib packs the same text otherwise
        for each in made, kept:
            each[vcf] = gzip.decompress(each[vcf])
            del each[f"{vcf}.tbi"]
    assert made == kept


def test_the_example_s_planted_genes_come_first():
    inputs = {
        "regions": EXAMPLE / "cohort.regions.bed",
        "pheno": EXAMPLE / "cohort.traits.tsv",
        "trait": "disease",
        "permutations": 5_000,
    }
    table = spa_cli.scan(vcf=EXAMPLE / "cohort.vcf.gz", **inputs)
    assert set(table.region[:2]) == {"GENE01", "GENE02"}
    assert table.p[1] < 0.001 < table.p[2]
    by_exposure = spa_cli.scan(bfile=EXAMPLE / "cohort", env="exposure", tests="gxe", **inputs)
    assert set(by_exposure.region[:3]) == {"GENE01", "GENE02", "GENE03"}
