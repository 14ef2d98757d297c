"""What a run writes: the columns' schema, the table, the counts and the provenance."""
