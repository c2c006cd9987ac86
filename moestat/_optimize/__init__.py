"""One run uphill from one start, on arrays: MM, accelerated MM, EM and SciPy's methods."""
