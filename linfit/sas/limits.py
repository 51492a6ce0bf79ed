"""Sizes at which a program is stopped, so that an endless one ends in an error."""

STEPS = 2_000
RESULTS = 50_000
NESTING = 50
TEXT_LENGTH = 32_767
VARIABLES = 20_000
LOG_LINES = 100_000

MACRO_DEPTH = 30
MACRO_ACTIONS = 200_000
MACRO_CHARACTERS = 5_000_000

# A DATA step may do so many operations, and so many more for each row that it reads in sequence.
OPERATIONS = 20_000_000
OPERATIONS_PER_ROW = 5_000

# The program's data sets may hold so many values, and so many more for each value that the caller gave.
VALUES = 20_000_000
VALUES_PER_GIVEN = 50
