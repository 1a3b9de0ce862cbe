"""`compare` and `fit`, for films and for chips."""
