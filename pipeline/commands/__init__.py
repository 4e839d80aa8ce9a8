"""What the commands do besides running a job."""
