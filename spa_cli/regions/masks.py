"""Masks: named choices of labels, from `--mask` and `--mask-file`.

A mask is first a request, in the user's words. Once the labels that occur are known, it is resolved
to those that it takes, so that a mistyped label is caught and never gives an empty mask unnoticed.
"""

import logging
from collections.abc import Iterator, Set
from typing import NamedTuple

from spa_cli.errors import DataError, UsageError, did_you_mean, examples
from spa_cli.regions.formats.delimited import DelimitedFile
from spa_cli.regions.formats.fields import RowError
from spa_cli.regions.model import Mask
from spa_cli.settings import RegionSettings

log = logging.getLogger(__name__)

EVERYTHING = "all"

# Sequence Ontology terms and the short forms of group files, in lower case.
_LOF = frozenset({
    "lof", "plof", "stop_gained", "frameshift", "frameshift_variant", "splice_acceptor",
    "splice_acceptor_variant", "splice_donor", "splice_donor_variant", "start_lost", "stop_lost",
    "transcript_ablation", "exon_loss_variant",
})  # fmt: skip
_MISSENSE = frozenset({"missense", "missense_variant"})
_OTHER_PROTEIN_CHANGES = frozenset({
    "nonsynonymous", "inframe_insertion", "inframe_deletion", "conservative_inframe_insertion",
    "conservative_inframe_deletion", "disruptive_inframe_insertion", "disruptive_inframe_deletion",
    "protein_altering_variant",
})  # fmt: skip
BUILT_IN = {
    "lof": _LOF,
    "missense": _MISSENSE,
    "nonsynonymous": _LOF | _MISSENSE | _OTHER_PROTEIN_CHANGES,
    "synonymous": frozenset(
        {"synonymous", "synonymous_variant", "stop_retained_variant", "start_retained_variant"}
    ),
}


class MaskRequest(NamedTuple):
    name: str
    labels: frozenset[str] | None  # None for a built-in mask
    path: str | None = None  # None when typed


def mask_requests(settings: RegionSettings) -> list[MaskRequest]:
    requests = [request for text in settings.mask for request in _typed(text)]
    if settings.mask_file is not None:
        requests += _from_file(settings.mask_file)
    by_name: dict[str, MaskRequest] = {}
    for request in requests:
        if by_name.setdefault(request.name, request).labels != request.labels:
            problem = f"the mask '{request.name}' is defined twice. Rename one."
            if request.path is None:
                raise UsageError(f"--mask: {problem}")
            raise DataError(f"{request.path}: {problem}")
    return [by_name[name] for name in sorted(by_name)]


def needs_labels(request: MaskRequest) -> bool:
    return request != MaskRequest(EVERYTHING, None)


def resolve(requests: list[MaskRequest], known: Set[str], origin: str) -> list[Mask]:
    """The masks in terms of the labels that occur, which come from `origin`."""
    masks = [Mask(request.name, _labels(request, known, origin)) for request in requests]
    typed = {request.name for request in requests if request.path is None}
    if empty := [mask.name for mask in masks if mask.labels == frozenset() and mask.name in typed]:
        problem = f"--mask {', '.join(empty)} takes no label of {origin} ({_listed(known)})"
        if len(empty) == len(masks):
            raise DataError(f"{problem}. Name the labels, as in --mask NAME=LABEL,LABEL.")
        log.warning("%s", problem)
    return masks or [Mask(EVERYTHING)]


def _labels(request: MaskRequest, known: Set[str], origin: str) -> frozenset[str] | None:
    if request.labels is None:
        return _built_in(request.name, known) if needs_labels(request) else None
    labels: set[str] = set()
    for label in sorted(request.labels):
        meant = {label} if label in known else _built_in(label, known)
        labels |= meant
        if meant:
            continue
        problem = f"the label '{label}' occurs nowhere in {origin}." + (
            did_you_mean(label, sorted(known)) or f" The labels are {_listed(known)}."
        )
        if request.path is None:
            raise DataError(f"--mask {request.name}: {problem}")
        log.warning("%s, mask %s: %s", request.path, request.name, problem)
    return frozenset(labels)


def _built_in(name: str, known: Set[str]) -> frozenset[str]:
    return frozenset(label for label in known if label.lower() in BUILT_IN.get(name, ()))


def _listed(known: Set[str]) -> str:
    return examples(sorted(known), most=8) or "none"


def _typed(text: str) -> Iterator[MaskRequest]:
    name, has_labels, listed = (part.strip() for part in text.partition("="))
    if not _items(name) or (has_labels and not _items(listed)):
        raise UsageError(f"--mask '{text}': write NAME or NAME=LABEL,LABEL.")
    if has_labels:
        yield MaskRequest(name, _items(listed))
        return
    for word in sorted(_items(name)):
        is_built_in = word == EVERYTHING or word in BUILT_IN
        yield MaskRequest(word, None if is_built_in else frozenset({word}))


def _from_file(path: str) -> list[MaskRequest]:
    file = DelimitedFile(path)
    file.arrange(lambda fields: len(fields) >= 2)
    requests = []
    with file.locating_errors():
        for name, *fields in file.rows():
            labels = _items(",".join(fields))
            if not name or not labels:
                raise RowError("a row of a mask file is NAME LABEL,LABEL,... Mend the row.")
            requests.append(MaskRequest(name, labels, path))
    return requests


def _items(text: str) -> frozenset[str]:
    return frozenset(filter(None, map(str.strip, text.split(","))))
