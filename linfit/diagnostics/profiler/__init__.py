"""The prediction profiler: the prediction against each variable, with the others held."""
