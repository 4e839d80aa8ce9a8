"""Storage that never passes damage off as data: whatever is read back has been checked against a checksum."""
