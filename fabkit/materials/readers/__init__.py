"""Readers for users' files of optical constants.

`refractiveindex` and `ellipsometers` recognise their own formats, and `columns` reads any other table by its
headings. All of them build their result with `curves`.
"""
