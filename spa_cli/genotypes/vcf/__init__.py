"""Reads VCF and BCF: by region through an index, or else once through. Start at `source`."""
