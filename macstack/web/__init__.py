"""The page of `--web`: its server, what it shows, and its files."""
