"""What was done in the field: times, counts and capture histories, with one reader of each."""
