"""These modules give workers, scratch, progress and atomic output. They know nothing of genetics."""
