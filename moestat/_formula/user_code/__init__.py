"""The user's own functions and objects in a formula: copying, checking and pickling them."""
