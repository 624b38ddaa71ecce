"""Reading a run directory: the result, analyses, exports and the report."""
