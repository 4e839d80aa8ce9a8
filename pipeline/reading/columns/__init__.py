"""What a column's cells are: their type, their codes and their name."""
