"""Reads the formats of IMPUTE, QCTOOL and the UK Biobank: .gen, BGEN and .sample."""
