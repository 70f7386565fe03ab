"""python -m icipt2"""

from .cli.commands import main

main()
