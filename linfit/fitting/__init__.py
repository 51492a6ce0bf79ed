"""From the arguments of `fit` to a design and its estimator. Nothing here knows a `Model`."""
