"""Designs from data that is seen a partition at a time, such as a Dask frame."""
