"""What to run next. Only `problem` and `history` can be imported without loading torch."""
