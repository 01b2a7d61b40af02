"""From a case to its files: labels, flags, records, tables and the report."""
