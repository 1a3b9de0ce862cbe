"""Published figures beside ours. `python -m benchmarks.validation [TOPIC ...]` rewrites docs/validation.md."""
