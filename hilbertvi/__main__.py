import sys

from hilbertvi.cli import main

sys.exit(main())
