"""From a profile and the declarations to a model."""
