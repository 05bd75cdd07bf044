"""Counts whose rows say more than how many: a distance, a pass, or who saw the animal.

A study keeps them as records, in the table `counts`: any number of rows for a survey, each with its details
and a count, and at least one for each survey that `visits` does not list.
"""
