"""Search a whole genome for a trait's independent loci, and for their partners."""
