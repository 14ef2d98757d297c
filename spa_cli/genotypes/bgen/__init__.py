"""Reads BGEN 1.2 and 1.3 through the `bgen` library. The first allele is REF."""
