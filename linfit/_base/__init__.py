"""What every package may use: errors, notes, limits, memory, threads and array types."""
