"""Parsers of the files of regions, annotations and weights."""
