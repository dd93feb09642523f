"""Inputs become jobs, which run here or on a Dask cluster."""
