"""What the user declares: the survey, its expressions, and the options that each method honours."""
