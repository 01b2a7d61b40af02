"""What every layer needs: files, parsing, tables, progress, hardware and processes."""
