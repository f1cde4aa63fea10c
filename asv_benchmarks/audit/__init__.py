"""How often `error` understates, and how tight it is."""
