"""`suite` is asv's, `comparisons` time us beside others, and `audit` checks the reported errors."""
