"""What is minimised, and every call to the user's code."""
