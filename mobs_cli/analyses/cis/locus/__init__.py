"""What a gene's window holds: `cis --independent` and `--interaction`."""
