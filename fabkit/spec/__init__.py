"""What users write: frozen models, loading, and error messages."""
