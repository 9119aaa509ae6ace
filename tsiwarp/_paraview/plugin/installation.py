"""Where tsiwarp is. `bundling` writes the values."""

INTERPRETER = ""
SEARCH_PATHS: dict[str, str] = {}
