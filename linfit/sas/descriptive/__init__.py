"""The descriptive procedures, as thin layers over pandas and SciPy with SAS's definitions."""
