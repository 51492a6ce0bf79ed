"""SAS's two kinds of value, numbers and padded text, with their formats and functions."""
