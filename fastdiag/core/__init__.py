"""What every stage shares: errors, checks, limits, options and the `Result`."""
