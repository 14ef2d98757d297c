"""Reads genotypes into plain lists that tests can compare, by the package and by cyvcf2."""

from contextlib import closing

import numpy as np

from spa_cli.genome import HAPLOID_CHROMOSOMES, Span, chromosome_key
from spa_cli.genotypes import open_genotypes
from spa_cli.genotypes.block import every_site
from spa_cli.genotypes.model import HALF_ALT, HALF_OTHER, MISSING, ReadRequest
from spa_cli.settings import FilterSettings, GenotypeSettings
from tests.genotypes.builders import write_bgen, write_pgen, write_plink1, write_vcf

VCF_FORMS = ["plain", "gzip", "bgzf", "indexed", "bcf", "indexed-bcf"]
ALL_FORMS = [*VCF_FORMS, "bfile", "pfile", "bgen"]


def as_rows(blocks):
    """Sites as tuples of chrom, pos, ref, alt, id, passed, alts and a dict of INFO."""
    names = ("chrom", "pos", "ref", "alt", "id", "passed", "alts")
    return [
        (*(getattr(sites, name)[at] for name in names), {k: v[at] for k, v in sites.info.items()})
        for sites in blocks
        for at in range(len(sites))
    ]


def site_names(cohort, spans=None):
    return [name for sites in cohort.read_sites(spans) for name in sites.names]


def write(form, path, genotypes, rows=None, people=None):
    """Returns the keyword for `load`."""
    if form == "bfile":
        return {"bfile": write_plink1(path, genotypes, rows, people)}
    if form == "bgen":
        return {"bgen": write_bgen(path, genotypes, rows, people)}
    if form == "pfile":
        return {"pfile": write_pgen(path, genotypes, rows, people)}
    return {"vcf": write_vcf(path, genotypes, rows, people, form)}


def open_files(autosomes=None, hard_call_threshold=None, sample=None, **paths):
    lists = {kind: value if isinstance(value, list) else [value] for kind, value in paths.items()}
    names = {kind: tuple(map(str, each)) for kind, each in lists.items()}
    options = {"autosomes": autosomes, "hard_call_threshold": hard_call_threshold, "sample": sample}
    return open_genotypes(GenotypeSettings(**names, **options))


def load(people=None, wanted=every_site, info_keys=(), threads=1, **options):
    """The cohort, and how many people it has."""
    filters = {name: options.pop(name) for name in vars(FilterSettings()) if name in options}
    files = open_files(**options)
    people = np.arange(len(files.samples.iids)) if people is None else np.array(people)
    return files.load(
        ReadRequest(people, wanted, info_keys, threads, FilterSettings(**filters))
    ), len(people)


def decode(cohort, n_people, spans=None, wanted=every_site):
    """Sorted (site name, everyone's code) pairs."""
    if spans is None:
        spans = [Span(key, 0, 2**40) for key in cohort.chromosomes]
    found = []
    for sites, calls in cohort.read_blocks(spans, wanted):
        assert set(calls.baselines) <= {0, 2}
        assert (calls.people.dtype, calls.codes.dtype) == (np.int32, np.uint8)
        assert calls.starts[-1] == len(calls.people) == len(calls.codes)
        for at, name in enumerate(sites.names):
            people = calls.people[calls.starts[at] : calls.starts[at + 1]]
            assert len(np.unique(people)) == len(people)
            found.append((name, calls.dense(at, n_people).tolist()))
    return sorted(found)


def read(**arguments):
    cohort, n_people = load(**arguments)
    with closing(cohort):
        return decode(cohort, n_people)


def expected(genotypes, rows):
    codes = np.where(np.asarray(genotypes) < 0, MISSING, genotypes).tolist()
    names = [f"{row.chrom}:{row.pos}:{row.ref}:{row.alt}" for row in rows]
    return sorted(zip(names, codes, strict=True))


def read_with_cyvcf2(path):
    """The slow twin of both scanners."""
    import cyvcf2

    found = []
    with closing(cyvcf2.VCF(str(path))) as reader:
        for record in reader:
            calls = [tuple(call[:-1]) for call in record.genotype.array().tolist()]
            haploid = _half_calls_are_haploid(chromosome_key(record.CHROM), calls)
            for number, alt in enumerate(record.ALT, 1):
                if alt not in ("*", "<*>", "<NON_REF>"):
                    codes = {call: _code(call, number, haploid) for call in set(calls)}
                    name = f"{record.CHROM}:{record.POS}:{record.REF}:{alt}"
                    found.append((name, [codes[call] for call in calls]))
    return sorted(found)


def _half_calls_are_haploid(chrom, calls):
    """The tests that use it have no variant in a PAR."""
    called = [call for call in calls if max(call) >= 0]
    halves = sum(-1 in call for call in called)
    haploids = sum(len(call) == 1 or -2 in call for call in called)
    writes_men_so = halves > max(haploids, 1) and halves >= len(called) / 10
    return chrom in HAPLOID_CHROMOSOMES and (chrom != "X" or writes_men_so)


def _code(call, number, half_is_haploid):
    written = [allele for allele in call if allele != -2]
    called = [allele for allele in written if allele != -1]
    if not called:
        return MISSING
    if len(called) == 2:
        return called.count(number)
    if len(written) == 1 or half_is_haploid:
        return 2 * called.count(number)
    return HALF_ALT if number in called else HALF_OTHER


def random_genotypes(n_variants, n_people, seed=1):
    """From absent to fixed ALT alleles, with some missing calls."""
    random = np.random.default_rng(seed)
    frequencies = random.choice([0, 0.001, 0.01, 0.01, 0.3, 0.99, 1], (n_variants, 1))
    genotypes = random.binomial(2, frequencies, (n_variants, n_people))
    genotypes[random.random(genotypes.shape) < 0.005] = -1
    return genotypes
