"""Trials in and out of users' files.

A CSV, a JSON export and a DataFrame each become a `Sheet` of text cells, so one reader serves all.
"""
