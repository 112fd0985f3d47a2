"""Several commands share these options. A command takes them as `**flags`, which `from_flags` makes a job of.

Nothing heavy is imported until a command runs.
"""
