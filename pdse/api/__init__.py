"""What users give and get: problems, options, functions of time and solutions."""
