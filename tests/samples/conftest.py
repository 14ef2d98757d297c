import logging

import pytest

from spa_cli.samples import load_samples
from spa_cli.settings import SampleSettings
from tests.samples.builders import IDS, joined, people, sample_list


@pytest.fixture
def load(tmp_path, caplog):
    """Load samples, with each file given as its content."""
    caplog.set_level(logging.INFO)

    def load(pheno, genotyped=None, **options):
        options["pheno"] = pheno
        for name in ("pheno", "covar_file", "keep", "remove"):
            if (content := options.get(name)) is not None:
                path = tmp_path / name
                path.write_bytes(content.encode() if isinstance(content, str) else content)
                options[name] = str(path)
        return load_samples(SampleSettings(**options), genotyped or sample_list(IDS))

    return load


@pytest.fixture
def trait_of(load):
    """The trait `y` from columns written as 'a b c'. A `y` is made up if there is none."""

    def trait_of(columns, separator="\t", **options):
        cells = {name: text.split(" ") for name, text in columns.items()}
        ids = people(len(next(iter(cells.values()))))
        cells = {"IID": ids, "y": [f"{n}.5" for n in range(len(ids))], **cells}
        table = joined([list(cells), *zip(*cells.values(), strict=True)], separator)
        return load(table, sample_list(ids), trait=("y",), **options).traits[0]

    return trait_of
