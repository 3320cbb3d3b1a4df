"""The HTML report, and its figures. docs/report.md says what each one shows."""
