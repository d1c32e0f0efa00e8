"""The fast evaluator of a four-point function: `tabulation` builds a table, and `lookup` reads it."""
