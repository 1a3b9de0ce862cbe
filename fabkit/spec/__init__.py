"""The input files that users write: their frozen pydantic models, their loading, and their error messages.

The docstrings of the models and their fields are published as the JSON Schema and the spec reference. The
`Tag` of a union's member, such as "<number>", is in angle brackets so that it cannot be mistaken for a key.
"""
