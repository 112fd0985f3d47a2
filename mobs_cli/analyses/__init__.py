"""Each command has a module here, whose steps follow its page in the manual."""
