"""The pages and tables that show a run, or compare several. Nothing here needs torch."""

from asrstruct.report.tables.results_table import ResultsTable

__all__ = ["ResultsTable"]
