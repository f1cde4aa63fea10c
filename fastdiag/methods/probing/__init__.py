"""The paper's section 5: traces from quadratic forms on the parts of a partition."""
