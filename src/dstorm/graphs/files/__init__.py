"""Reading graphs and mixing matrices from files."""
