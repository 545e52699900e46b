"""The command line and its report. This file and `app` load nothing heavy, so that `--help` is quick."""
