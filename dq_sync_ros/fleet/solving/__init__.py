"""From the queue of records to the solution, and to the database."""
