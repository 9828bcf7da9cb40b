"""What is made of a result file for other tools: matrices, tables, fields and pictures."""
