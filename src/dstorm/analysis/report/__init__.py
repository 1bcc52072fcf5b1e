"""report.html, which holds the tables and figures."""
