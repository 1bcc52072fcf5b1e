"""CSV and other tables of delimited text. `reader.py` is the entry."""
