"""Published figures. `python -m benchmarks.validation [TOPIC ...]` rewrites docs/validation.md."""
