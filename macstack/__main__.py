import sys

from macstack.cli import main

sys.exit(main())
