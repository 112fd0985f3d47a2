"""Workers, scratch, progress and atomic output. Nothing here knows of genetics."""
