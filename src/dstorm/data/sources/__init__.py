"""Where data comes from: files, OpenML, generators and the user's functions."""
