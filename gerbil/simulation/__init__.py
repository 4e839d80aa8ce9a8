"""Data whose missing answers are known."""
