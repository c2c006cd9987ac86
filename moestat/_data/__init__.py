"""Reading the user's tables: columns, weights, groups, availability and cases."""
