"""The public calls. Each states a `Problem`, and `public` makes it return the `Result`."""
