"""Data drawn from a model, and studies that repeat an experiment."""
