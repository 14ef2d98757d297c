"""Regions, masks and outside weights.

`formats` parses the user's files, `matching` finds the variants that they name, `sources` makes
regions, `variant_lists` adds labels and weights to them, and `catalogue` puts these together.
"""
