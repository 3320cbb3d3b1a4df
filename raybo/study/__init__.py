"""The study: ask and tell, its records, and their storage."""
