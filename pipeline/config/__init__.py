"""From a command line and YAML files to validated, frozen settings. Imports nothing heavy."""
