"""A cohort held in a list, and short ways to read regions against it."""

from hypothesis import strategies as st

from spa_cli.genome import chromosome_key
from spa_cli.genotypes.model import Site
from spa_cli.regions import read_catalogue
from spa_cli.settings import RegionSettings


class ListCohort:
    """Keeps only the wanted sites, as a stream does, and notes how it was asked for them."""

    def __init__(self, sites, wanted=lambda site: True):
        self.chromosomes = {chromosome_key(site.chrom): site.chrom for site in sites}
        self._sites = [site for site in sites if wanted(site)]
        self.full_passes = 0

    def sites(self, spans=None):
        self.full_passes += spans is None
        return (site for site in self._sites if spans is None or lies_in(site, spans))


def lies_in(site, spans):
    chrom = chromosome_key(site.chrom)
    return any(span.chrom == chrom and span.start <= site.pos <= span.end for span in spans)


def site(name, id=".", **fields):
    chrom, pos, ref, alt = name.split(":")
    return Site(chrom, int(pos), ref, alt, id, **fields)


ONE_A_CHROMOSOME = [site(f"{chrom}:1:A:C") for chrom in ("1", "2", "X")]


def write(folder, text, name="regions.txt"):
    (folder / name).write_text(text, encoding="utf-8")
    return str(folder / name)


def locate(sites, info_fields=None, **options):
    catalogue = read_catalogue(RegionSettings(**options), info_fields or {})
    return catalogue.locate(ListCohort(sites, catalogue.wants))


def spans_of(path, **options):
    regions, _ = locate(ONE_A_CHROMOSOME, regions=path, **options)
    return {region.name: [tuple(span) for span in region.spans] for region in regions}


def members(sites, info_fields=None, **options):
    """Each region's members by name, gathered as a run gathers them."""
    regions, _ = locate(sites, info_fields, **options)
    return {
        region.name: {
            each.name: region.member(each)
            for each in sites
            if lies_in(each, region.spans) and region.member(each) is not None
        }
        for region in regions
    }


def member_names(sites, info_fields=None, **options):
    return {name: set(own) for name, own in members(sites, info_fields, **options).items()}


DEBRIS = st.sampled_from([*'\t\n ,;"#=:-_/|0912eE.²é', "END", "var", "9" * 30, "Parent=", ""])


@st.composite
def damaged(draw, text):
    for _ in range(draw(st.integers(1, 4))):
        start = draw(st.integers(0, len(text)))
        cut = draw(st.sampled_from([0, 1, 2, 7, 30, len(text)]))
        text = text[:start] + draw(DEBRIS) + text[start + cut :]
    return text
