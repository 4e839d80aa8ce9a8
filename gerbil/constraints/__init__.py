"""What rules imply for a cell, before and during sampling."""
