"""The sizes below which a computed number is taken as 0. Each is relative."""

ROUNDING = 1e-14
"""What rounding leaves of a number that should cancel."""

NULL = 1e-12
"""An eigenvalue of a covariance matrix, beside its largest."""

SINGULAR = 1e-10
"""An eigenvalue of an information matrix that is scaled to a unit diagonal."""

DEPENDENT = 1e-10
"""What earlier columns leave of a column's length."""
