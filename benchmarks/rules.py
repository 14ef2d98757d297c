"""What --mask-rule and --where add to reading an exome's variants, from a VCF and from tables.

python -m benchmarks.rules [--variants 2000000]
"""

import argparse
import json
import random
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from benchmarks.measure import measure, print_table, report_targets
from benchmarks.sets_load import gene_variants

VARIANTS, MOST_SECONDS = 2_000_000, 60
TRANSCRIPTS = 4
CONSEQUENCES = ("missense_variant",) * 6 + ("synonymous_variant",) * 3 + ("stop_gained",)
USED = ("Allele", "Consequence", "SYMBOL", "Gene", "CANONICAL", "gnomADe_AF", "LoF", "REVEL")
# As from VEP, the fields of plug-ins come last.
FIELDS = (*USED[:4], *(f"Other{n}" for n in range(32)), *USED[4:])
OTHERS = ("ENST00000380152", "", "protein_coding", "11/27", "", "", "1234", "") * 4
RULES = {
    "mask_rule": ["damaging=lof and LoF == HC or missense and REVEL > 0.5"],
    "where": ["CANONICAL == YES and not gnomADe_AF > 1e-4"],
}

# All that a run does to learn which variants each mask holds.
READ = """
import json, logging, sys, numpy
from spa_cli.genotypes import open_genotypes
from spa_cli.genotypes.model import ReadRequest
from spa_cli.options import settings_from
from spa_cli.regions.catalogue import Catalogue
logging.disable()
settings = settings_from(json.loads(sys.argv[1]))
files = open_genotypes(settings.genotypes)
catalogue = Catalogue(settings.regions, files.info_descriptions)
cohort = files.load(ReadRequest(numpy.arange(4), catalogue.wanted, catalogue.info_keys))
regions, masks = catalogue.locate(cohort)
assert sum(
    region.annotate(sites, masks).in_mask.sum()
    for region in regions
    for sites, _ in cohort.read_blocks(region.spans, region.holds)
)
"""


def entries(alt: str, gene: int, source: random.Random) -> list[list[str]]:
    """The fields of USED for each transcript. Scores and frequencies seldom repeat."""
    consequence = source.choice(CONSEQUENCES)
    frequency = f"{10 ** source.uniform(-6, -2):.4g}" if source.random() < 0.6 else ""
    lof = source.choice(["HC", "HC", "LC"]) if consequence == "stop_gained" else ""
    score = f"{source.random():.3f}" if consequence == "missense_variant" else ""
    names = f"GENE{gene}", f"ENSG{gene:011}"
    coding = [alt, consequence, *names, "", frequency, lof, score and f".&{score}"]
    other = [alt, "intron_variant", *names, "", frequency, "", ""]
    return [[*coding[:4], "YES", frequency, lof, score], *[coding] * (TRANSCRIPTS - 2), other]


def write_exome(prefix: Path, variants: int) -> None:
    """One set of annotations three ways: in a VCF, in VEP's table, and in a row a variant."""
    source = random.Random(1)
    with ExitStack() as stack:
        vcf, vep, plain, bim, genes = (
            stack.enter_context(Path(f"{prefix}.{ending}").open("w"))
            for ending in ("vcf", "vep", "tsv", "bim", "genes.bed")
        )
        vcf.write(
            '##fileformat=VCFv4.2\n##FORMAT=<ID=GT,Number=1,Type=String,Description="">\n'
            f'##INFO=<ID=CSQ,Number=.,Type=String,Description="Format: {"|".join(FIELDS)}">\n'
            "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\ta\tb\tc\td\n"
        )
        vep.write("\t".join(["#Uploaded_variation", "Location", *FIELDS]) + "\n")
        plain.write("\t".join(["ID", *USED]) + "\n")
        for gene, first in enumerate(range(0, variants, 100)):
            chrom, start = 1 + first * 20 // variants, 10**6 + gene * 100_000 % 10**8
            for pos, ref, alt in gene_variants(start, min(100, variants - first), source):
                name, own = f"{chrom}:{pos}:{ref}:{alt}", entries(alt, gene, source)
                whole = [[*each[:4], *OTHERS, *each[4:]] for each in own]
                info = "CSQ=" + ",".join(map("|".join, whole))
                vcf.write(
                    f"{chrom}\t{pos}\t.\t{ref}\t{alt}\t.\t.\t{info}\tGT\t0/1" + "\t0/0" * 3 + "\n"
                )
                for each in whole:
                    vep.write("\t".join([name, f"{chrom}:{pos}", *(x or "-" for x in each)]) + "\n")
                plain.write("\t".join([name, *own[0]]) + "\n")
                bim.write(f"{chrom}\t{name}\t0\t{pos}\t{alt}\t{ref}\n")
            genes.write(f"{chrom}\t{start}\t{pos}\tGENE{gene}\n")
    Path(f"{prefix}.fam").write_text("".join(f"{n} {n} 0 0 0 -9\n" for n in "abcd"))
    Path(f"{prefix}.bed").write_bytes(b"\x6c\x1b\x01" + b"\xfe" * variants)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--variants", type=int, default=VARIANTS)
    variants = parser.parse_args().variants
    rows, added = [], []
    with tempfile.TemporaryDirectory() as folder:
        prefix = Path(folder, "exome")
        write_exome(prefix, variants)
        plink = {"bfile": str(prefix), "regions": f"{prefix}.genes.bed"}
        cases = {
            "CSQ": {"vcf": f"{prefix}.vcf", "regions_from_info": "CSQ"},
            "CSQ, with genes from BED": {"vcf": f"{prefix}.vcf", "regions": plink["regions"]},
            "VEP's table, with PLINK files": plink | {"annotations": f"{prefix}.vep"},
            "a row a variant, with PLINK files": plink | {"annotations": f"{prefix}.tsv"},
        }
        for case, options in cases.items():
            labels, rules = (
                measure(sys.executable, "-c", READ, json.dumps(options | masks))
                for masks in ({"mask": "nonsynonymous"}, RULES)
            )
            added.append((rules.cpu_seconds - labels.cpu_seconds) * VARIANTS / variants)
            seconds = (f"{cost.cpu_seconds:.1f}" for cost in (labels, rules))
            rows.append(
                [case, *seconds, f"{added[-1]:.0f}", f"{labels.mib:,.0f}", f"{rules.mib:,.0f}"]
            )
    print(f"{variants:,} variants, each with {TRANSCRIPTS} transcripts of {len(FIELDS)} fields.\n")
    print_table(
        ["fields from", "CPU s, `--mask`", "CPU s, rules", f"added s for {VARIANTS:,}",
         "peak MiB, `--mask`", "peak MiB, rules"],
        rows,
    )  # fmt: skip
    target = f"rules on {VARIANTS:,} variants add at most {MOST_SECONDS} s"
    return report_targets({target: max(added) <= MOST_SECONDS})


if __name__ == "__main__":
    sys.exit(main())
