"""The tables, curves and warnings of a solved sample. Nothing here changes the pool's estimates."""
