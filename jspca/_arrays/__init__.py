"""How arrays are computed. Nothing here knows any statistics."""
