"""The files that people already have, each through a whole run."""

import gzip

import pytest

import spa_cli
from spa_cli.errors import DataError
from tests.genotypes import builders
from tests.regions.samples import EVERY_FORMAT, SITES

QUICK = {"permutations": 200, "threads": 1, "quiet": True}
RESULT = ["p", "score_i1", "score_i2", "n_samples", "n_variants", "mac"]


def scan(**options):
    return spa_cli.scan(**QUICK, **options)


def results(table):
    return table.set_index("region").sort_index()[RESULT]


def sizes(table):
    return {(row.region, row.mask): row.n_variants for row in table.itertuples()}


def test_every_format_of_regions_gives_the_same_result(study):
    rows = [builders.Row(site.chrom, site.pos, id=site.id) for site in SITES]
    vcf = builders.write_vcf(study.folder / "six.vcf", study.genotypes[: len(rows)], rows)
    found = {}
    for name, text in EVERY_FORMAT.items():
        (study.folder / name).write_bytes(gzip.compress(text.encode()))
        found[name] = results(spa_cli.scan(**study.options(vcf=vcf, regions=study.folder / name)))
    assert found["bed"].mac.tolist() == [study.genotypes[1:4].sum(), study.genotypes[5].sum()]
    assert [name for name, table in found.items() if not table.equals(found["bed"])] == []


def test_tables_saved_from_a_spreadsheet_give_the_same_bytes(study):
    options = {"trait": "disease,level", "covariates": "age,site"}
    table = study.table.assign(disease=study.table.disease.map({0: "Control", 1: "CASE"}))
    traits, covariates, genes = (study.folder / name for name in ("a.xlsx", "b.csv", "c.bed"))
    table[["IID", "disease", "level"]].to_excel(traits, index=False, startrow=2)
    text = table[["site", "age", "IID"]][::-1].to_csv(sep=";", decimal=",", index=False)
    covariates.write_text(f"Größen;;\n;;\n{text}", encoding="cp1252", newline="\r\n")
    genes.write_text((study.folder / "genes.bed").read_text(), encoding="utf-16", newline="\r\n")
    saved = study.printed(**options, pheno=traits, covar_file=covariates, regions=genes)
    assert saved == study.printed(**options)


def test_regenies_example(outside_data):
    folder = outside_data / "regenie"
    prefix = folder / "example_3chr"
    table = scan(
        bfile=prefix, regions=f"{prefix}.setlist", annotations=f"{prefix}.annotations",
        mask_file=f"{prefix}.masks", pheno=folder / "phenotype_bin_wNA.txt", trait="Y1",
        covar_file=folder / "covariates.txt", remove=folder / "fid_iid_to_remove.txt", max_maf=0.5,
    )  # fmt: skip
    assert sizes(table[table.status == "ok"]) == {
        ("SET1", "M1"): 26, ("SET1", "M2"): 40, ("SET2", "M1"): 21, ("SET2", "M2"): 30,
    }  # fmt: skip
    assert (len(table), set(table.n_samples)) == (9, {444})


@pytest.mark.parametrize("groups", ["chrposa1a2_withWeights", "snpid"])
def test_saiges_example(outside_data, tmp_path, groups):
    folder = outside_data / "saige"
    table = scan(
        vcf=folder / "genotype_100markers.vcf.gz", regions=folder / f"group_new_{groups}.txt",
        pheno=folder / "pheno_1000samples.txt_withdosages_withBothTraitTypes.txt",
        trait="y_binary", covariates="x1,x2", max_maf=0.5, variants_out=tmp_path / "variants.tsv",
    )  # fmt: skip
    # Of each gene's 50, the rest have no carrier among the 1,000 people with a phenotype.
    assert sizes(table) == {("GENE1", "all"): 35, ("GENE2", "all"): 35}
    assert (tmp_path / "variants.tsv").read_text().count("\tmonomorphic\t") == 30


def test_skats_example(outside_data):
    prefix = outside_data / "skat" / "Example1"
    table = scan(
        bfile=prefix, regions=f"{prefix}.SetID", covar_file=f"{prefix}.Cov",
        weights=f"{prefix}_Weight.txt", max_maf=0.5,
    )  # fmt: skip
    names = prefix.with_suffix(".SetID").read_text().split()[::2]
    assert sizes(table) == {(name, "all"): names.count(name) for name in names}


def test_every_description_of_the_1000_genomes_genes_gives_the_same_result(outside_data, tmp_path):
    folder, genes = outside_data / "1000g", ["ALG12", "ARSA", "MLC1"]
    vcf = {"vcf": folder / "1kg_chr22_exons.vcf.gz"}
    plink = {"bfile": folder / "1kg_chr22_exons"}

    def run(regions, **options):
        options |= {"pheno": folder / "traits.tsv", "trait": "level", "only": genes}
        return results(scan(regions=regions, **options))

    listed, sets = tmp_path / "variants.tsv", tmp_path / "genes.SetID"
    expected = run(folder / "chr22_genes_hg19.bed", **vcf, variants_out=listed)
    rows = [line.split("\t") for line in listed.read_text().splitlines()[1:]]
    sets.write_text("".join(f"{row[1]} {row[4]}\n" for row in rows))
    assert expected.n_variants.min() > 50
    for regions in (folder / "chr22_refFlat.txt", folder / "glist-hg19-22X", sets):
        for genotypes in (vcf, plink):
            assert run(regions, **genotypes).equals(expected), (regions, genotypes)


def test_two_parts_of_a_chromosome_give_what_each_gives_alone(outside_data):
    folder = outside_data / "1000g"
    parts = [folder / f"1kg_chr22_part{number}.vcf.gz" for number in (1, 2)]
    options = {"regions": folder / "chr22_exons_hg19.bed", "pheno": folder / "traits.tsv"}
    both = results(scan(vcf=parts, only="ALG12,ARSA", trait="level", **options))
    for part, gene in zip(parts, ("ALG12", "ARSA"), strict=True):
        assert results(scan(vcf=part, only=gene, trait="level", **options)).equals(both.loc[[gene]])


def test_a_vcf_of_sites_alone_is_refused_and_leaves_no_result(study, outside_data):
    vcf, out = outside_data / "annotated/1kg_2020_chr20_annotations.bcf", study.folder / "out.tsv"
    with pytest.raises(DataError, match=r"annotations\.bcf: .* no genotypes"):
        spa_cli.scan(**study.options(vcf=vcf, out=out))
    assert not list(study.folder.glob("out*"))
