"""``python -m torchiva``, which is also how ``torchrun -m torchiva`` starts each rank."""

from .cli import main

if __name__ == "__main__":
    main(prog_name="torchiva")
