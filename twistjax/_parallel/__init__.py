"""Work that is shared among threads, devices or Dask workers, and its progress."""
