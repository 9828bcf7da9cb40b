"""From the user's problem to two pencils on their teams, and from their answer back."""
