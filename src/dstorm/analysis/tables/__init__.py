"""Tables, and their forms in CSV, Markdown, LaTeX and plain text."""
