"""The `jadjust` command: one thin file for each subcommand, and what they share.

main.py: parses the arguments, runs a command, and turns errors into exit statuses.
adjust.py, study.py, epochs.py, compare.py, design.py, example.py: the commands.
options.py: the options that several commands have.
outputs.py: `--json`, `--html` and `--plot`.
study_values.py: reads the numbers, ranges and lists of `study`.
compilation.py: makes compiling quicker, and keeps programs between runs.
executables.py: the store of finished programs.
interruption.py: Ctrl-C that always arrives.
"""
