"""Which files are read, and how each is opened."""
