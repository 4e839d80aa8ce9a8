"""What lies under an output: its runs, their status and its lock."""
