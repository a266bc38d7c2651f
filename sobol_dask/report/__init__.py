"""Figures of results, and the report. matplotlib is imported only when something is drawn."""
