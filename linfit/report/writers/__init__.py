"""A writer turns a document into the bytes of a file. Each format has one."""
