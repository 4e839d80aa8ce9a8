"""What the answers suggest: codes, skip rules and edits."""
