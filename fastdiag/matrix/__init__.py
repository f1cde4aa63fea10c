"""Any input to one checked matrix."""
