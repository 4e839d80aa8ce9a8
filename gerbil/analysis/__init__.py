"""Analyses of the imputations, and Rubin's rules."""
