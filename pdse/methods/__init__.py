"""The two methods. Each takes prepared sides, and returns an `Outcome`."""
