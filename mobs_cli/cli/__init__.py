"""Options, the one error boundary, and one call into the library per command."""
