"""The subcommands of `itrace-sparse`."""
