"""Each command reads its options here, and makes one call into the library."""
