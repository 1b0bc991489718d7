"""Reading data files and study files, and writing results. No statistics are computed here."""
