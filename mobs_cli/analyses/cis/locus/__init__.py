"""These modules look inside a gene's window, for `cis --independent` and `--interaction`."""
