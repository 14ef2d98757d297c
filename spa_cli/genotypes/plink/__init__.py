"""Reads PLINK 1 (`bed`) and PLINK 2 (`pgen`) filesets, whose text tables are alike."""
