"""What a run writes: the table, its provenance, and pages and plots made from them."""
