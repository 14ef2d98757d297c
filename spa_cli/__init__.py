"""Rare-variant association by the summation of partition approach."""
