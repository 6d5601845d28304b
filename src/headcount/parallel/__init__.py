"""Where tasks run: in threads, in other processes, or on a Dask cluster."""
