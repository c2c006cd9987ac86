"""From terms and a table to a `Model`: its specification, its kind of response and its rows.

Formulas and arrays go through the same steps: a table of named columns, factors evaluated on it,
and designs built from the factors. Rows are matched by position throughout.
"""
