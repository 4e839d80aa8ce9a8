"""Edits that the answers suggest: a module for each kind of relation, and one that tries them all."""
