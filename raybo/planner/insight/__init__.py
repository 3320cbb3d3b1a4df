"""What the model can tell a reader, for the report. None of it affects a plan."""
