"""Permutation p-values too small to count, by adaptive multilevel splitting (docs/tail.md)."""
