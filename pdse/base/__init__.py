"""What all layers may use: small arrays, limits, the time axis, reasons and policies."""
