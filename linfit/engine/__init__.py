"""The one solver of mixed models."""
