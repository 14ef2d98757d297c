"""What is kept of a finished region. It is all text and counts, so it can be stored and sent."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from spa_cli.results.schema import NA, Row, Schema

# For each trait, numbers that add up over regions.
Counts = dict[str, dict[str, int]]


@dataclass
class RegionReport:
    name: str
    counts: Counts
    variant_lines: str  # for --variants-out
    rows: list[Row] = field(default_factory=list)

    def add_row(self, tests: Sequence[str], fields: Mapping[str, str]) -> None:
        self.rows.append([fields.get(column, NA) for column in Schema(tests).names])

    def note_limits(self, trait: str, absent: Mapping[str, str]) -> None:
        for test, status in absent.items():
            if status.startswith("too_many"):
                self.counts[trait][f"{test}: {status}"] = 1


def add_counts(total: Counts, more: Counts) -> None:
    for trait, counts in more.items():
        of_trait = total.setdefault(trait, {})
        for name, count in counts.items():
            of_trait[name] = of_trait.get(name, 0) + count
