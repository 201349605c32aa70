"""From a command line and YAML files to a study, through Hydra."""
