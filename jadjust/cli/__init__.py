"""The `jadjust` command: one thin file for each subcommand, and what they share.

- `main`: parses the arguments, runs a command, and turns errors into exit statuses.
- `adjust`, `study`, `epochs`, `compare`, `design`, `convert`, `example`: the commands.
- `adjust_each`: `adjust --each`, with its summary and the names of its files.
- `options`: the options that several commands have, `--json`, `--html` and `--plot` among them.
- `study_values`: reads the numbers, ranges and lists of `study`.
- `compilation`: keeps programs between runs, and tells a terminal when it compiles.
- `interruption`: Ctrl-C that always arrives.
"""
