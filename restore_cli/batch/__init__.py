"""Batch processing: inputs become jobs, which run locally or on a Dask cluster."""
