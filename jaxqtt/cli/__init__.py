"""The jaxqtt command."""
