"""The study of a vehicle: its results, their verdict, and the report."""
