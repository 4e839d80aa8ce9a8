"""Bounds and edits: the values that they leave to a respondent's missing cells, and draws that keep them."""
