"""Options that several commands share, each beside the function that makes library objects of them.

A command takes them as `**flags` and hands `flags` to those functions. Nothing heavy is imported until a
command runs.
"""
