"""Many species at once, for any model of counts whose options offer it."""
