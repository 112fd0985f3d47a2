"""Reads, writes and indexes BGZF, the blocked gzip of genomics."""
