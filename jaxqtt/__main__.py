"""`python -m jaxqtt`."""

from jaxqtt.cli.main import main

if __name__ == "__main__":
    main()
