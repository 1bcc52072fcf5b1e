"""Jobs forked from an interpreter that has done its imports: the server, and who asks it."""
