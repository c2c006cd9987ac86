"""A table of text, and a module for each way to write one. Users' text stays text."""
