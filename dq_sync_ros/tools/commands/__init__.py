"""One module for each subcommand of `dq_sync`, with `add_parser` and `run`."""
