"""Reading files as people save them, with errors that name the file, line and cause."""
