"""From a model to a fit: the search, the choice of penalty, diagnosis and covariance."""
