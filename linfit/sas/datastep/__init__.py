"""The DATA step: `syntax` parses it, `binding` lays out its variables, and `rows` or `columns` runs it."""
