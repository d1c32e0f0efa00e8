"""The jaxqtt command. Each command imports its machinery when it is called, so that `--help` waits for none."""
