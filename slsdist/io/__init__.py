"""Reading files as people save them, and writing files so that none is ever half there."""
