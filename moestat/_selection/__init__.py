"""Choosing the number of experts."""
