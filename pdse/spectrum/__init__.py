"""What is known of a pencil's eigenvalues: certificates that nothing grows, and searches."""
