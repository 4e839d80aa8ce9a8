"""The table as the methods see it: the plan, cells of codes, and sets of admissible codes."""
