"""Regions, masks and outside weights.

`formats` parses the user's files, `matching` finds the variants that they name, and `sources` makes
regions. `variant_lists` and `info` add labels and weights to them, `masks` and `rules` choose among
their variants, and `catalogue` puts these together.
"""
