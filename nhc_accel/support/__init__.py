"""Option checks, progress bars, safe writes and optional imports."""
