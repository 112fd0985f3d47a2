"""These modules write and read mobs' own files: result tables, summaries and archives."""
