"""How a run is carried out: threads, the journal, shards and Dask."""
