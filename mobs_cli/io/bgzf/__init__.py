"""BGZF, the blocked gzip of genomics: reading it, writing it, and its indexes."""
