"""``python -m idaes_soc`` is the ``idaes-soc`` command."""

from idaes_soc.cli.main import main

if __name__ == "__main__":
    main(prog_name="idaes-soc")
