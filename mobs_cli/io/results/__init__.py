"""The files that mobs writes: results, gene tables, summaries and archives."""
