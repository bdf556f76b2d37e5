"""What the `pftoolkit` command does, once `cli.py` has parsed its options."""
