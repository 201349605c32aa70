"""The back end that compiles a job to one program."""
