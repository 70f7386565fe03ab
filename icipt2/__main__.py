"""python -m icipt2"""

from .cli import main

main()
