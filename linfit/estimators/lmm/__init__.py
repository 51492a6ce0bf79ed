"""Linear mixed models by REML and ML. The equations are in docs/methods/mixed.md."""
