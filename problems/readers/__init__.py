"""Problems from public files and collections."""
