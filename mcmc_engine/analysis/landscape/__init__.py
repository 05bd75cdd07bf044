"""Totals and maps for a landscape that the user gives as a table of cells."""
